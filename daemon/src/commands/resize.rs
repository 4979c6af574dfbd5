//! `deltalock resize`.

use crate::args::{SegmentArg, parse_size};
use crate::failure::{Failure, Outcome, code};
use crate::output;
use deltalock::Segment;
use deltalock::internal::{Busy, Inspector, Sizes, User, limits, resize};

/// Raise the capacities of an existing segment
///
/// Every object, token and unreported death is kept. --data alone works while the segment is in use.
/// For --threads and --objects nobody may have it open, though the daemon may keep running. If this
/// command is killed, the segment is whole, with either its old sizes or its new ones.
#[derive(clap::Args)]
#[group(id = "sizes", required = true, multiple = true)]
pub struct Args {
    /// How many threads can use the segment at once, up to 16384
    #[arg(long, value_name = "N")]
    threads: Option<usize>,

    /// How many named objects it holds, up to 1048576
    #[arg(long, value_name = "N")]
    objects: Option<usize>,

    /// The limit on objects' data, in bytes or with K, M or G, up to 1024G
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    data: Option<usize>,
}

impl Args {
    pub fn run(self, segment: &SegmentArg) -> Outcome {
        let name = segment.choose(&Segment::options().create(false))?;
        let path = Inspector::open(&name)?.path().to_owned();
        let sizes = Sizes { threads: self.threads, objects: self.objects, data_bytes: self.data };
        let obstacle = match resize(&name, sizes)? {
            Some(Busy::Resizing) => "is being resized by another process".to_owned(),
            Some(Busy::Open(users)) => format!("is open in {}; stop its users", describe(&users)),
            None => {
                let now = limits(&name)?;
                output::line(format_args!(
                    "{path:?} has room for {} threads, {} objects and {} bytes of data",
                    now.threads, now.objects, now.data_bytes
                ))?;
                return Ok(0);
            }
        };
        Err(Failure::new(code::TEMPORARY, format_args!("{path:?} {obstacle}, then try again")))
    }
}

fn describe(users: &[User]) -> String {
    const MOST: usize = 20;
    let one = |user: &User| {
        let command = output::escape(&user.command);
        match user.pid {
            Some(pid) => format!("process {pid} ({command})"),
            None => format!("a process in another PID namespace ({command})"),
        }
    };
    let named = users.iter().take(MOST).map(one).collect::<Vec<_>>().join(", ");
    match users.len() {
        0 => "a process that is joining or leaving it, or a command that `lock` started".into(),
        1..=MOST => named,
        all => format!("{named} and {} more", all - MOST),
    }
}
