//! What `deltalock receive` needs to know and to show of the message that it has.

use crate::algorithms::messages::{self, State};
use crate::{Queue, Result, Segment};
use deltalock_layout::{Kind, QueueLayout, Variant};
use std::sync::atomic::Ordering::Relaxed;

impl Segment {
    /// Tells `status` that the calling thread has a message of `queue`, which has this name, on behalf
    /// of a command. Returns the message's cell, which stays the same when a message goes back.
    #[doc(hidden)]
    pub fn show_command_with_message(
        &self,
        name: &str,
        queue: &Queue,
        is_limited: bool,
    ) -> Result<Option<usize>> {
        let parameter =
            QueueLayout::parameter(queue.capacity() as u32, queue.message_size() as u32);
        let object = self.object(name, Kind::Queue, Variant::Queue, parameter)?;
        let (me, words) =
            (object.me()?, messages::Queue::new(&object.data, &object.queue_layout()));
        object.process.show_command(me, is_limited);
        // Relaxed: the hint only shortens the search, and this thread itself wrote the state.
        let after = (words.next_ready.load(Relaxed) as usize).min(queue.capacity());
        let mut cells = (0..after).rev().chain((after..queue.capacity()).rev());
        Ok(cells.find(|&cell| State::of(words.states[cell].load(Relaxed)) == State::Taken(me)))
    }
}
