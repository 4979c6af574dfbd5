//! The lock around changes to the table, which is an ordinary lock that never has a resident.

use super::index;
use crate::algorithms::lock;
use crate::machine::Operation;
use crate::process::{OpenObject, Process};
use crate::{Error, Result, Wait};
use deltalock_layout::{Id, Variant};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

/// How long one process may keep the table locked before others report it.
const TABLE_TIMEOUT: Duration = Duration::from_secs(5);

pub fn with_table<T>(process: &Arc<Process>, change: impl FnOnce() -> Result<T>) -> Result<T> {
    let object = OpenObject::table_lock(process);
    let r = &object.record.registers;
    // Never set, unless by damage. The table has no flags for readers to be looked for in.
    r.x.store(0, Relaxed);
    let (me, wait) = (process.thread_id()?, Wait::timeout(TABLE_TIMEOUT));
    let entry = loop {
        let before = r.sequence.load(Relaxed);
        match lock::enter(&Operation::new(&object, me, &wait), Variant::Resident) {
            Ok(entry) => break entry,
            Err(_) if r.sequence.load(Relaxed) != before => {}
            Err(_) => {
                let pid = process.peers.pid_of(Id::of(r.y.load(Relaxed)));
                return Err(Error::TableBusy { path: process.path().to_owned(), pid });
            }
        }
    };
    if entry.owner_died() {
        index::rebuild(process.view());
    }
    let result = change();
    lock::exit(&Operation::new(&object, me, &wait), Variant::Resident, entry, true);
    result
}
