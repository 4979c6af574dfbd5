//! The acquisitions that this process has not released, listed by name.
//!
//! All Python objects that open one name in one segment share a [`Ledger`]. It refers to each
//! [`Held`] until the release, so garbage collection never releases anything.

use crate::guards::guard::Guard;
use crate::guards::handle::Handle;
use crate::guards::parting::Parting;
use crate::guards::share::{Grant, Share};
use crate::guards::window::{Buffer, Data, Spare};
use crate::interpreter::{self, gil::GilCell};
use crate::ownership::holder::{Holder, Kind};
use crate::ownership::settings::Settings;
use crate::waiting::blocking::Key;
use pyo3::exceptions::{PyAttributeError, PyValueError};
use pyo3::prelude::*;
use std::collections::BTreeMap;
use std::sync::{Arc, Weak};
use std::{fmt, mem};

/// A segment's device and inode, and a name in it.
type Name = ((u64, u64), String);

/// One name's acquisitions, oldest first.
type Ledger = GilCell<Vec<Py<Held>>>;

static LEDGERS: GilCell<BTreeMap<Name, Weak<Ledger>>> = GilCell::new(BTreeMap::new());

/// The last few `Held` that were released. One to which the program has no reference any more is
/// used again, so that acquiring allocates nothing.
static SPARES: GilCell<Vec<Py<Held>>> = GilCell::new(Vec::new());
const MOST_SPARES: usize = 4;

/// A Python lock or semaphore, as the acquisitions that came through it remember it.
pub struct Origin {
    pub name: String,
    /// The segment's path, for messages.
    segment: String,
    pub settings: Settings,
    /// It is weak so that a `Held` does not keep the segment open after its release.
    handle: Weak<Handle>,
    ledger: Arc<Ledger>,
    /// The bytes that it protects, if it is a mutex.
    data: Option<Data>,
}

impl fmt::Display for Origin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?} in segment {:?}", self.name, self.segment)
    }
}

impl Origin {
    /// Whether the Python object has been collected.
    pub fn is_gone(&self) -> bool {
        self.handle.strong_count() == 0
    }
}

/// The native part of a Python lock or semaphore.
#[derive(Clone)]
pub struct Object {
    pub handle: Arc<Handle>,
    _spare_buffer: Option<Arc<Spare>>,
    pub origin: Arc<Origin>,
}

impl Object {
    pub fn new(
        py: Python<'_>,
        handle: Handle,
        name: Name,
        segment: String,
        settings: Settings,
        data: Option<(Data, Arc<Spare>)>,
    ) -> Self {
        let (data, _spare_buffer) = data.unzip();
        let ledger = LEDGERS.with(py, |all| {
            if let Some(ledger) = all.get(&name).and_then(Weak::upgrade) {
                return ledger;
            }
            if all.len().is_power_of_two() {
                all.retain(|_, ledger| ledger.strong_count() > 0);
            }
            let ledger = Arc::new(GilCell::new(Vec::new()));
            all.insert(name.clone(), Arc::downgrade(&ledger));
            ledger
        });
        let handle = Arc::new(handle);
        let origin = Origin {
            name: name.1,
            segment,
            settings,
            handle: Arc::downgrade(&handle),
            ledger,
            data,
        };
        Self { handle, _spare_buffer, origin: Arc::new(origin) }
    }

    #[inline]
    pub fn settings(&self) -> Settings {
        self.origin.settings
    }

    #[inline]
    pub fn key(&self) -> Key {
        Arc::as_ptr(&self.origin.ledger).addr()
    }

    /// Whether this process has no acquisition of the name.
    #[inline]
    pub fn is_unused(&self, py: Python<'_>) -> bool {
        self.origin.ledger.with(py, |all| all.is_empty())
    }

    /// The name's acquisition, if there is just one and it came through this object.
    #[inline]
    pub fn only(&self, py: Python<'_>) -> Option<Py<Held>> {
        self.origin.ledger.with(py, |all| match &all[..] {
            [only] if only.get().with(py, |it| Arc::ptr_eq(&it.origin, &self.origin)) => {
                Some(only.clone_ref(py))
            }
            _ => None,
        })
    }

    /// The latest acquisition through this object that is `wanted`, which must not run Python code.
    #[inline]
    pub fn latest(&self, py: Python<'_>, wanted: impl Fn(&Record) -> bool) -> Option<Py<Held>> {
        let is_it = |it: &mut Record| Arc::ptr_eq(&it.origin, &self.origin) && wanted(it);
        self.origin.ledger.with(py, |all| {
            all.iter().rfind(|held| held.get().with(py, is_it)).map(|held| held.clone_ref(py))
        })
    }

    /// The acquisitions of its name that are `wanted`, including blocks that were released early.
    pub fn list<'py>(&self, py: Python<'py>, wanted: impl Fn(&Record) -> bool) -> Vec<Listed<'py>> {
        list(py, &self.origin.ledger, wanted)
    }

    /// The unreleased acquisitions of its name that are `wanted`, through any object.
    pub fn live<'py>(&self, py: Python<'py>, wanted: impl Fn(&Record) -> bool) -> Vec<Listed<'py>> {
        let mut found = self.list(py, wanted);
        found.retain(|listed| {
            let held = listed.held.get();
            let is_live = held.share.is_live();
            // Its thread has ended, or it is a parent process's. Neither could take it off the list.
            if !is_live && !listed.awaits_exit && !held.share.is_paused() {
                held.end(py, false);
            }
            is_live
        });
        found
    }
}

fn list<'py>(
    py: Python<'py>,
    ledger: &Ledger,
    wanted: impl Fn(&Record) -> bool,
) -> Vec<Listed<'py>> {
    let copy = |held: &Py<Held>| {
        held.get().with(py, |record| {
            wanted(record).then(|| Listed {
                held: held.bind(py).clone(),
                origin: Arc::clone(&record.origin),
                holder: record.holder.clone_ref(py),
                awaits_exit: record.awaits_exit,
                count: 1 + record.entry.more_permits.len(),
            })
        })
    };
    ledger.with(py, |all| all.iter().filter_map(copy).collect())
}

/// Every acquisition that this process has listed.
pub fn of_all_names(py: Python<'_>) -> Vec<Listed<'_>> {
    let ledgers: Vec<_> = LEDGERS.with(py, |all| all.values().filter_map(Weak::upgrade).collect());
    ledgers.iter().flat_map(|ledger| list(py, ledger, |_| true)).collect()
}

/// A copy of what a ledger says about an acquisition. Python code may run while one looks at it.
pub struct Listed<'py> {
    pub held: Bound<'py, Held>,
    pub origin: Arc<Origin>,
    pub holder: Holder,
    pub awaits_exit: bool,
    /// How many permits it has. For a lock it is 1.
    pub count: usize,
}

impl Listed<'_> {
    pub fn came_through(&self, object: &Object) -> bool {
        Arc::ptr_eq(&self.origin, &object.origin)
    }
}

/// One acquisition of a lock or semaphore. As a context manager it releases on exit.
#[pyclass(frozen, module = "deltalock")]
pub struct Held {
    pub share: Arc<Share>,
    record: GilCell<Record>,
}

pub struct Record {
    pub origin: Arc<Origin>,
    pub holder: Holder,
    pub entry: Entry,
    /// Whether the guard is a reader's. A reader that is nested in a writer has the writer's guard.
    pub is_reader: bool,
    /// Whether the object's `__exit__` ends it. It then stays in the ledger even if it is released
    /// early, so that an inner block's `__exit__` never releases an outer block's acquisition.
    pub awaits_exit: bool,
    /// What `data` gave, and the buffer behind that.
    view: Option<(Py<PyAny>, Buffer)>,
}

/// What the guard said when it was granted. It can still be read after the release.
pub struct Entry {
    pub token: u64,
    pub owner_died: bool,
    /// Whether the program has read `owner_died`.
    pub is_told: bool,
    /// The number of a semaphore's permit, or the lowest of several, and the numbers of the rest.
    pub permit: usize,
    pub more_permits: Vec<usize>,
}

impl Entry {
    #[inline(always)]
    fn of(guard: &Guard, count: usize) -> Self {
        let several = guard.local().filter(|_| count > 1);
        Self {
            token: guard.token(),
            owner_died: guard.owner_died(),
            is_told: false,
            permit: guard.local().map_or(0, |guard| guard.index()),
            more_permits: match several {
                Some(guard) => guard.indices().split_off(1),
                None => Vec::new(),
            },
        }
    }
}

impl Held {
    /// Enters an acquisition of `count` permits, or of a lock, in the object's ledger.
    #[inline(always)]
    pub fn add(
        py: Python<'_>,
        object: &Object,
        holder: Holder,
        grant: Grant,
        count: usize,
    ) -> PyResult<Py<Self>> {
        let (origin, kind) = (&object.origin, holder.kind);
        let ends_with = if kind == Kind::Acquire { holder.caller.thread } else { 0 };
        if kind == Kind::Acquire
            && let Some(greenlet) = holder.caller.greenlet(py)
        {
            end_with_greenlet(&greenlet)?;
        }
        grant.show_bound(kind.is_bound(origin.settings));
        let entry = Entry::of(grant.guard(), count);
        let (is_reader, awaits_exit) = (origin.settings.shared, kind.is_block());
        let held = match take_spare(py) {
            Some(held) => {
                held.get().with(py, |it| {
                    if !Arc::ptr_eq(&it.origin, origin) {
                        it.origin = Arc::clone(origin);
                    }
                    it.holder = holder;
                    it.entry = entry;
                    (it.is_reader, it.awaits_exit) = (is_reader, awaits_exit);
                });
                held
            }
            None => {
                let origin = Arc::clone(origin);
                let record = Record { origin, holder, entry, is_reader, awaits_exit, view: None };
                Py::new(py, Self { share: Share::new(), record: GilCell::new(record) })?
            }
        };
        held.get().share.begin(grant, ends_with)?;
        origin.ledger.with(py, |all| all.push(held.clone_ref(py)));
        Ok(held)
    }

    /// `action` must not run Python code.
    #[inline(always)]
    pub fn with<R>(&self, py: Python<'_>, action: impl FnOnce(&mut Record) -> R) -> R {
        self.record.with(py, action)
    }

    /// Makes a block the holder of what `acquire` or `acquire_async` took.
    pub fn hand_to(&self, py: Python<'_>, block: Holder) {
        self.share.outlive_thread();
        let stays_bound = self.with(py, |it| {
            block.kind.is_bound(it.origin.settings) && block.caller.same_thread(&it.holder.caller)
        });
        if !stays_bound {
            self.share.with_guard(|guard| guard.show_bound(false));
        }
        self.with(py, |it| mem::replace(&mut it.holder, block));
    }

    /// Ends a condition's wait, which has got a new guard.
    pub fn resume(&self, py: Python<'_>, grant: Grant) -> PyResult<()> {
        self.with(py, |it| it.entry = Entry::of(grant.guard(), 1));
        Ok(self.share.resume(grant)?)
    }

    /// Releases it, whoever asks. If it `awaits_exit`, it stays in the ledger until then.
    #[inline]
    pub fn release_now(&self, py: Python<'_>, abandon: bool) -> Parting {
        if self.with(py, |it| it.awaits_exit) {
            self.close_view(py);
            return self.share.release(abandon);
        }
        self.end(py, abandon)
    }

    /// Releases it, and takes it out of the ledger.
    #[inline(always)]
    pub fn end(&self, py: Python<'_>, abandon: bool) -> Parting {
        self.close_view(py);
        let parting = self.share.release(abandon);
        let (listed, _job) = self.with(py, |it| {
            let listed = it.origin.ledger.with(py, |all| {
                let at = all.iter().rposition(|held| std::ptr::eq(held.get(), self))?;
                if at + 1 == all.len() { all.pop() } else { Some(all.remove(at)) }
            });
            (listed, it.holder.retire())
        });
        if let Some(held) = listed {
            SPARES.with(py, |spares| {
                spares.push(held);
                (spares.len() > MOST_SPARES).then(|| spares.remove(0))
            });
        }
        parting
    }

    /// The `memoryview` of a mutex's data.
    pub fn view<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyAny>> {
        let origin = self.with(py, |it| Arc::clone(&it.origin));
        let no_data = || PyAttributeError::new_err(format!("{origin} has no data; use a Mutex"));
        let released =
            || PyValueError::new_err(format!("{origin} has been released; acquire it again"));
        let data = origin.data.as_ref().ok_or_else(no_data)?;
        if !self.share.is_live() {
            return Err(released());
        }
        let (view, buffer) = match self.with(py, |it| it.view.take()) {
            // `len` fails if the program has released the view itself.
            Some((view, buffer)) if view.bind(py).len().is_ok() => (view.into_bound(py), buffer),
            Some((_, buffer)) => (buffer.view(py)?, buffer),
            None => {
                let buffer = data.buffer(py)?;
                if !self.share.set_window(Some(Arc::clone(&buffer.window))) {
                    return Err(released());
                }
                (buffer.view(py)?, buffer)
            }
        };
        self.with(py, |it| it.view.replace((view.clone().unbind(), buffer)));
        Ok(view)
    }

    /// Makes sure that the program cannot reach a mutex's data through this acquisition any more.
    #[inline]
    pub fn close_view(&self, py: Python<'_>) {
        if self.with(py, |it| it.view.is_some()) {
            self.close_open_view(py);
        }
    }

    fn close_open_view(&self, py: Python<'_>) {
        let Some((view, buffer)) = self.with(py, |it| it.view.take()) else { return };
        // This fails if something has borrowed the view, and then the buffer is still in use.
        let _ = view.call_method0(py, &interpreter::get().release);
        if self.share.set_window(None) && !buffer.is_in_use(py) {
            let origin = self.with(py, |it| Arc::clone(&it.origin));
            if let Some(data) = &origin.data {
                data.keep(py, buffer);
            }
        } else {
            buffer.window.cut_off();
        }
    }
}

#[inline]
fn take_spare(py: Python<'_>) -> Option<Py<Held>> {
    let is_free = |held: &Py<Held>| {
        interpreter::references(held.bind(py)) == 1 && held.get().share.is_of_this_process()
            // A view can be left if another thread released it while `data` was making one.
            && held.get().with(py, |it| it.view.is_none())
    };
    SPARES.with(py, |spares| Some(spares.swap_remove(spares.iter().rposition(is_free)?)))
}

/// Has gevent report the end of a greenlet, which then abandons what it took with `acquire`.
#[cold]
fn end_with_greenlet(greenlet: &Bound<'_, PyAny>) -> PyResult<()> {
    if !greenlet.hasattr("_deltalock_linked")? && greenlet.hasattr("rawlink")? {
        let ended = greenlet.py().get_type::<Held>().getattr("_greenlet_ended")?;
        greenlet.call_method1("rawlink", (ended,))?;
        greenlet.setattr("_deltalock_linked", true)?;
    }
    Ok(())
}
