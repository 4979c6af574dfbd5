//! Which holds reach across hosts.
//!
//! A lock or election on etcd is first taken on this host and then in etcd, so its local holder may
//! still be waiting. `deltalock-etcd` says how far it has got in a *note*: a timed register whose name
//! is made from the object's.

use deltalock::internal::ObjectInfo;
use deltalock_etcd::internal::{Stage, is_note, note_name};
use deltalock_layout::Kind;
use std::collections::HashMap;

#[derive(Clone, Copy, PartialEq, Eq, serde::Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Reach {
    /// The holder holds across hosts.
    Holding,
    /// The holder is only first on this host.
    Waiting,
    /// Nobody holds here, and the last contender did not give up its lease.
    Unrevoked,
}

/// The notes that a snapshot has come across, by their names.
#[derive(Default)]
pub struct EtcdNotes(HashMap<String, Stage>);

impl EtcdNotes {
    /// Remembers the object if it is a note, and says whether it was. Notes are not listed as objects.
    pub fn take(&mut self, object: &ObjectInfo) -> bool {
        let taken = object.kind == Some(Kind::TimedRegister) && is_note(&object.name);
        if let Some(stage) = object.value.as_deref().filter(|_| taken).and_then(Stage::parse) {
            self.0.insert(object.name.clone(), stage);
        }
        taken
    }

    /// `None` for an object that is used on this host alone.
    pub fn reach(&self, object: &ObjectInfo) -> Option<Reach> {
        if self.0.is_empty() || !matches!(object.kind, Some(Kind::Lock | Kind::Election)) {
            return None;
        }
        Some(match self.0.get(&note_name(&object.name))? {
            _ if object.holders.is_empty() || object.shared => Reach::Unrevoked,
            Stage::Holding => Reach::Holding,
            Stage::Waiting => Reach::Waiting,
        })
    }
}
