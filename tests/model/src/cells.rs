//! The words of a real segment that the algorithms use, each with a number and a name.

use crate::PROCESSES;
use crate::algorithms::lock::resident;
use crate::algorithms::messages::{self, Queue};
use deltalock_layout::{Capacity, Geometry, Id, Object, QueueLayout, Registers, View, Word};
use std::sync::LazyLock;

/// The tag of the one object.
pub const TAG: u64 = 1;
/// Room for this many cells in a state.
pub const CELLS: usize = 104;
/// Words of the object's data.
const DATA_WORDS: usize = 2 * PROCESSES;

/// The most cells of a message queue.
const QUEUE_CELLS: usize = 2;
/// Words in one of them. A message is its length alone.
const STRIDE: usize = QueueLayout::CELL_HEADER;

/// A word of shared memory.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Cell(pub u8);

/// Who writes a cell. The search checks this, and uses it to skip orders that cannot matter.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Writer {
    Anybody,
    Nobody,
    /// The participant of this slot.
    Participant(usize),
    /// Whoever moves into this slot.
    Heir(usize),
}

/// A segment whose words lend their addresses. Their values are in the states of the search.
pub struct Cells {
    pub view: View<'static>,
    pub data: &'static [Word],
    queue: Queue<'static>,
    table: Vec<(&'static Word, String, Writer)>,
}

impl Cells {
    pub fn get() -> &'static Self {
        static CELLS: LazyLock<Cells> = LazyLock::new(Cells::new);
        &CELLS
    }

    fn new() -> Self {
        let capacity = Capacity { threads: PROCESSES, objects: 1, data_bytes: 64 };
        let geometry = Geometry::new(capacity).unwrap();
        let words = Vec::leak((0..geometry.len / 8).map(|_| Word::new(0)).collect());
        let view = View::new(words, &geometry).unwrap();
        let data = &view.data(0, 1).unwrap()[..DATA_WORDS];
        let r = &view.objects[0].registers;

        let mut table = vec![(&view.header.slots_used, "slots_used".into(), Writer::Nobody)];
        let registers = [
            (&r.x, "x"),
            (&r.y, "y"),
            (&r.z, "z"),
            (&r.sequence, "sequence"),
            (&r.reserved, "reserved"),
            (&r.wanted, "wanted"),
            (&r.ticket, "ticket"),
            (&r.holder, "holder"),
            (&r.gate, "gate"),
        ];
        table.extend(registers.map(|(word, name)| (word, name.into(), Writer::Anybody)));
        let Object { waiters, senders, members, event, .. } = &view.objects[0];
        let words = |count| &*Vec::leak((0..count).map(|_| Word::new(0)).collect());
        let [tail, next_free, head, next_ready] = words(4) else { unreachable!() };
        let cells = messages::cells::Cells { words: words(QUEUE_CELLS * STRIDE), stride: STRIDE };
        let [by_ticket, states] = [(); 2].map(|()| words(QUEUE_CELLS));
        let queue = Queue {
            tail,
            next_free,
            head,
            next_ready,
            by_ticket,
            states,
            cells,
            members: words(PROCESSES),
        };
        let others = [
            (waiters, "waiters"),
            (senders, "senders"),
            (members, "members"),
            (event, "event"),
            (tail, "tail"),
            (next_free, "next_free"),
            (head, "head"),
            (next_ready, "next_ready"),
        ];
        table.extend(others.map(|(word, name)| (word, name.into(), Writer::Anybody)));
        for i in 0..QUEUE_CELLS {
            let cell = [
                (&by_ticket[i], "by_ticket"),
                (&states[i], "state"),
                (cells.ticket(i), "cell.ticket"),
                (cells.attempt(i), "cell.attempt"),
                (cells.length(i), "cell.length"),
            ];
            table.extend(cell.map(|(word, name)| (word, format!("{name}[{i}]"), Writer::Anybody)));
        }
        table.extend((0..DATA_WORDS).map(|i| (&data[i], format!("data[{i}]"), Writer::Anybody)));
        for (i, slot) in view.slots.iter().enumerate() {
            let own = Writer::Participant(i);
            let mut add = |word, name: &str, by| table.push((word, format!("{name}[{i}]"), by));
            add(&view.waits[i], "waits", Writer::Anybody);
            add(&queue.members[i], "member", Writer::Anybody);
            add(&slot.wake_word, "wake_word", Writer::Anybody);
            add(&slot.lease_end, "lease_end", Writer::Anybody);
            add(&slot.id, "id", Writer::Heir(i));
            add(&slot.wait.as_reader, "as_reader", own);
            add(&slot.loan, "loan", Writer::Anybody);
            add(&slot.borrowed, "borrowed", Writer::Anybody);
            add(&slot.signal, "signal", Writer::Anybody);
            add(&slot.partner, "partner", Writer::Anybody);
            add(&slot.lease_ns, "lease_ns", own);
            add(resident::z(slot, TAG), "z", own);
            add(&view.flags(i)[0], "flag", own);
            add(&slot.note_version, "note_version", own);
            for (n, note) in slot.notes.iter().enumerate() {
                add(&note.object, &format!("note{n}.object"), own);
                add(&note.stamp, &format!("note{n}.stamp"), own);
                add(&note.len, &format!("note{n}.len"), own);
                add(&note.bytes[0], &format!("note{n}.bytes"), own);
            }
        }
        assert!(table.len() <= CELLS);
        Self { view, data, queue, table }
    }

    /// The words of a message queue with this many cells.
    pub fn queue(&self, cells: usize) -> Queue<'static> {
        let Queue { by_ticket, states, .. } = self.queue;
        Queue { by_ticket: &by_ticket[..cells], states: &states[..cells], ..self.queue }
    }

    pub fn registers(&self) -> &'static Registers {
        &self.view.objects[0].registers
    }

    pub fn of(&self, word: &Word) -> Cell {
        let index = self.table.iter().position(|entry| std::ptr::eq(entry.0, word));
        Cell(index.expect("an algorithm uses a word that `Cells::new` does not list") as u8)
    }

    pub fn name(&self, cell: Cell) -> &str {
        &self.table[usize::from(cell.0)].1
    }

    pub(crate) fn writer(&self, cell: Cell) -> Writer {
        self.table[usize::from(cell.0)].2
    }
}

/// The values that each cell has had, so that a state needs only a byte for one. Code 0 is the first.
pub struct Values(Vec<Vec<u64>>);

impl Values {
    /// A fresh segment with the first participants of `slots` slots.
    pub fn new(slots: usize) -> Self {
        let cells = Cells::get();
        let mut values = vec![vec![0]; CELLS];
        let mut set = |word, value| values[usize::from(cells.of(word).0)][0] = value;
        set(&cells.view.header.slots_used, slots as u64);
        for slot in 0..slots {
            set(&cells.view.slot(slot).id, Id::new(slot, 1).0);
        }
        Self(values)
    }

    pub fn decode(&self, cell: Cell, code: u8) -> u64 {
        self.0[usize::from(cell.0)][usize::from(code)]
    }

    pub fn encode(&mut self, cell: Cell, value: u64) -> u8 {
        let known = &mut self.0[usize::from(cell.0)];
        let code = known.iter().position(|&old| old == value).unwrap_or_else(|| {
            known.push(value);
            known.len() - 1
        });
        code.try_into()
            .unwrap_or_else(|_| panic!("{} takes over 256 values", Cells::get().name(cell)))
    }
}
