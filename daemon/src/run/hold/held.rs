//! What an attempt to get a hold gives: the hold, or the reason for a miss.

use crate::failure::Failure;
use std::time::Duration;

/// Something that the guardian holds. The provided methods suit a plain lock.
pub trait Hold {
    /// The fencing token, or a leader's term.
    fn token(&self) -> u64;

    fn owner_died(&self) -> bool;

    /// Tells `status` that the hold begins now, and whether it has a time limit.
    fn show(&self, is_limited: bool);

    /// Lets go, and tells the next holder of a death if `died`.
    fn end(self: Box<Self>, died: bool);

    /// Lets go after a command that exited with 0.
    fn succeed(self: Box<Self>) {
        self.end(false);
    }

    /// Takes the last step, once no process of an earlier holder runs on this host. Only a hold
    /// across hosts has one: until then it is merely first on this host.
    fn complete(&mut self, _timeout: Duration) -> Result<(), Miss> {
        Ok(())
    }

    /// The indices of its permits, or its message's cell.
    fn slots(&self) -> Vec<usize> {
        Vec::new()
    }

    /// The length of its lease, if it has one.
    fn lease(&self) -> Option<Duration> {
        None
    }

    /// The longest time that may pass between calls of [`renew`](Self::renew).
    fn period(&self) -> Option<Duration> {
        None
    }

    /// Keeps the lease going. False if it has run out.
    fn renew(&self) -> bool {
        true
    }

    /// The variables that the command gets.
    fn environment(&self) -> Vec<(&'static str, String)> {
        let mut variables = vec![
            ("DELTALOCK_TOKEN", self.token().to_string()),
            ("DELTALOCK_OWNER_DIED", u8::from(self.owner_died()).to_string()),
        ];
        let slots: Vec<_> = self.slots().iter().map(usize::to_string).collect();
        variables.extend((!slots.is_empty()).then(|| ("DELTALOCK_SLOT", slots.join(","))));
        variables
    }
}

impl dyn Hold + '_ {
    /// Lets go with nothing run, so an earlier death is still the next holder's to deal with.
    pub fn decline(self: Box<Self>) {
        let died = self.owner_died();
        self.end(died);
    }
}

/// Why a step on the way to a hold did not succeed.
pub enum Miss {
    /// The time that `-n` or `-w` allows is over.
    GivenUp,
    /// The lease ran out before the command could start.
    LeaseLost,
    Failed(Failure),
}

impl<E: Into<Failure>> From<E> for Miss {
    fn from(error: E) -> Self {
        Self::Failed(error.into())
    }
}

pub type Attempt<'h> = Result<Box<dyn Hold + 'h>, Miss>;

/// Waits for an object for at most the given time, which is `Duration::MAX` for no limit.
pub type Take<'a, 'h> = &'a dyn Fn(Duration) -> Attempt<'h>;
