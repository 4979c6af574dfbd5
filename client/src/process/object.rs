//! An object that this process has open.

use super::{Process, cache};
use crate::algorithms::lock::flag::Flag;
use crate::algorithms::lock::resident;
use crate::shape::Shape;
use crate::sys::mapping::Part;
use crate::{Error, Result};
use deltalock_layout::{Id, Kind, LINE, Object, QueueLayout, State, Variant, Waiting, Word};
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::{fmt, mem};

/// A handle on an object. It keeps the object from being removed, and its segment mapped.
pub struct OpenObject {
    pub process: Arc<Process>,
    pub record: Part<Object>,
    /// The object's index in the table plus one, by which slots refer to it.
    pub tag: u64,
    pub shape: Shape,
    pub name: String,
    /// Its data, in the data region or appended to the file.
    pub data: Part<[Word]>,
    /// Called with the object's index once this process has closed its last handle on it.
    pub after_close: Option<fn(&Arc<Process>, usize)>,
    /// The object's state when it was opened. `None` for the table lock, which is always there.
    state: Option<State>,
}

impl OpenObject {
    /// Opens whatever lives at `index`, if `accept` then returns true.
    ///
    /// An object that is not accepted is closed again before the process's lock is released. So the
    /// last to close an object is always an `OpenObject`, whose drop looks for a leaked guard.
    pub fn open(
        process: &Arc<Process>,
        index: usize,
        name: &str,
        shape: Shape,
        accept: impl FnOnce(&Object) -> Result<bool>,
    ) -> Result<Option<Self>> {
        let (view, mapping) = (process.view(), &process.peers.mapping);
        let local = process.local()?;
        // Relaxed: see `Process`.
        let record = process.record.load(Relaxed);
        let state = process.opened.add(view, record, index);
        let accepted = if state.is_live() { accept(&view.objects[index]) } else { Ok(false) };
        if !matches!(accepted, Ok(true)) {
            process.opened.remove(view, Some(record), index);
            return accepted.map(|_| None);
        }
        drop(local);
        let mut opened = Self {
            process: Arc::clone(process),
            record: Part::new(mapping, |view| &view.objects[index]),
            tag: index as u64 + 1,
            shape,
            name: name.to_owned(),
            data: Part::new(mapping, |_| &[][..]),
            after_close: None,
            state: Some(state),
        };
        opened.data = Self::data_of(process, &opened.record)?;
        // The caller has checked the length, but a peer that writes at random could have changed it.
        if (size_of_val(&*opened.data) / LINE) as u64 != shape.data_lines(view.slots.len()) {
            return Err(out_of_place(process));
        }
        Ok(Some(opened))
    }

    /// The data of an object, which is mapped first if it is appended. The caller keeps the object
    /// from being removed, by having it open or by holding the table lock.
    pub fn data_of(process: &Process, object: &Object) -> Result<Part<[Word]>> {
        let (file, mapping) = (process.file(), &process.peers.mapping);
        if !object.is_appended() {
            let (start, lines) = object.data_run();
            mapping.view().data(start, lines).ok_or_else(|| out_of_place(process))?;
            return Ok(Part::new(mapping, |view| view.data(start, lines).unwrap_or_default()));
        }
        let bytes = object.data_in_file(&file.geometry).ok_or_else(|| out_of_place(process))?;
        file.check_appended(bytes.clone(), file.reserved_bytes(mapping.view().header))?;
        file.with_writable(|opened| mapping.appended(opened, bytes))
            .map_err(Error::io("map", &file.path))
    }

    pub fn table_lock(process: &Arc<Process>) -> Self {
        Self {
            process: Arc::clone(process),
            record: Part::new(&process.peers.mapping, |view| &view.header.table_lock),
            tag: Waiting::TABLE_TAG,
            shape: Shape { kind: Kind::Lock, variant: Variant::Resident, parameter: 0 },
            name: String::new(),
            data: Part::new(&process.peers.mapping, |_| &[][..]),
            after_close: None,
            state: None,
        }
    }

    /// The timed register of each permit of a semaphore or a renaming object. Other kinds have none.
    #[inline]
    pub fn permits(&self) -> &[Word] {
        self.data.get(..self.shape.permits() as usize).unwrap_or_default()
    }

    /// Where the parts of its data lie, if it is a message queue.
    pub fn queue_layout(&self) -> QueueLayout {
        QueueLayout::new(self.shape.parameter, self.process.view().slots.len())
    }

    /// Whether this is the process's only handle on the object.
    pub fn is_last_handle(&self) -> bool {
        self.process.opened.is_last(self.tag as usize - 1)
    }

    /// The calling thread's id.
    #[inline]
    pub fn me(&self) -> Result<Id> {
        cache::Key::new(self.process.key).find().map_or_else(|| self.find_me(), Ok)
    }

    #[cold]
    #[inline(never)]
    fn find_me(&self) -> Result<Id> {
        if cache::is_awaited(self.process.key, self.tag) {
            return Err(self.already_held());
        }
        let me = self.process.thread_id()?;
        self.check_current().map(|()| me)
    }

    pub fn already_held(&self) -> Error {
        Error::AlreadyHeld { name: self.name.clone() }
    }

    /// Makes the process join the segment if it has to, as after a fork. It fails if the object was
    /// removed while the process had no record in which to show that it has the object open.
    #[inline]
    pub fn check_current(&self) -> Result<()> {
        let process = &*self.process;
        // Relaxed: see `Process`. An id is cached only while all is well.
        let is_well = (process.is_sure_of_record() && !process.has_stale_handles.load(Relaxed))
            || cache::Key::new(process.key).find().is_some();
        if is_well { Ok(()) } else { self.look_closer() }
    }

    #[cold]
    fn look_closer(&self) -> Result<()> {
        if !self.process.is_sure_of_record() {
            drop(self.process.local()?);
        }
        // Relaxed: see `Process`.
        if self.process.has_stale_handles.load(Relaxed) { self.check_exists() } else { Ok(()) }
    }

    /// Fails if the object has been removed. Unlike [`check_current`](Self::check_current) it takes no
    /// lock, and does not keep the object from being removed a moment later. SeqCst: see `opened`.
    pub fn check_exists(&self) -> Result<()> {
        if Some(State(self.record.state.load(SeqCst)).spared()) == self.state {
            return Ok(());
        }
        Err(Error::Removed { name: self.name.clone() })
    }

    /// Whether this process holds the object: either a register names one of its participants, or one
    /// of `threads` is inside as a reader or a resident. The loads are SeqCst, as the algorithms' own
    /// are.
    fn is_held_here(&self, mut threads: impl Iterator<Item = Id>) -> bool {
        let (r, view, tag) = (&self.record.registers, self.process.view(), self.tag);
        let ours = |word: &Word| self.process.is_ours(Id::of(word.load(SeqCst)));
        let is_inside = |who: Id| {
            let flags = view.flags(who.slot())[Flag::column(tag)].load(SeqCst);
            (flags & Flag::bit(tag) != 0
                || resident::z(view.slot(who.slot()), tag).load(SeqCst) == tag)
                && self.process.is_ours(who)
        };
        match self.shape.kind {
            Kind::Lock | Kind::Mutex | Kind::Value => {
                ours(&r.y) || ours(&r.holder) || threads.any(is_inside)
            }
            Kind::PairTestAndSet => ours(&r.holder) || ours(&r.gate),
            _ => self.permits().iter().any(ours),
        }
    }
}

fn out_of_place(process: &Process) -> Error {
    let detail = "the data of an object is out of place".to_owned();
    Error::Damaged { path: process.path().to_owned(), detail }
}

impl Drop for OpenObject {
    fn drop(&mut self) {
        if self.state.is_none() {
            return;
        }
        let (process, index) = (&self.process, self.tag as usize - 1);
        let mut local = process.local_as_is();
        let (joined, is_last) = (process.is_joined(), process.opened.is_last(index));
        if joined && is_last && self.is_held_here(local.thread_ids()) {
            // A guard on the object has been leaked, and holds it until its thread ends. So the object
            // stays open, and the segment stays mapped.
            return mem::forget(Arc::clone(process));
        }
        let has_record =
            process.is_sure_of_record() || (joined && process.join(&mut local).is_ok());
        process.opened.remove(
            process.view(),
            has_record.then(|| process.record.load(Relaxed)),
            index,
        );
        drop(local);
        if let Some(after_close) = self.after_close.filter(|_| is_last && has_record) {
            after_close(process, index);
        }
    }
}

impl fmt::Debug for OpenObject {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?} in {:?}", self.name, self.process.path())
    }
}
