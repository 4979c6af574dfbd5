//! `--segment`.

use crate::failure::Failure;
use crate::output;
use deltalock::internal::{Chosen, choose_default, current_default, named_default};
use deltalock::{Error, Options, Segment};
use std::cell::OnceCell;

#[derive(clap::Args)]
#[command(about = None, long_about = None)]
pub struct SegmentArg {
    /// The file /dev/shm/deltalock.SEGMENT, or a path if it has a slash [default:
    /// $DELTALOCK_SEGMENT, else "default", or "default-user-UID" if you cannot use that]
    #[arg(long = "segment", value_name = "SEGMENT", global = true, display_order = 900)]
    pub flag: Option<String>,

    /// The default that this process chose. It stays open until the process ends, so that the
    /// user's other processes choose the same.
    #[arg(skip)]
    chosen: OnceCell<Chosen>,
}

impl SegmentArg {
    fn given(&self) -> Result<Option<String>, Error> {
        self.flag.clone().map_or_else(named_default, |flag| Ok(Some(flag)))
    }

    /// The segment to look at: the flag, else `DELTALOCK_SEGMENT`, else the default as it is now.
    pub fn name(&self) -> Result<String, Error> {
        self.given()?.map_or_else(current_default, Ok)
    }

    /// The segment to take part in. A default is created as `options` say, and stays the same.
    pub fn choose(&self, options: &Options) -> Result<String, Error> {
        if let Some(name) = self.given()?.or(self.chosen.get().map(|it| it.name.clone())) {
            return Ok(name);
        }
        let chosen = choose_default(options)?;
        if chosen.is_own && chosen.created {
            output::warn(format_args!(
                "you cannot use the host's default segment, so \"/dev/shm/deltalock.{}\" was created \
                 as your own; users share locks only through a shared segment",
                chosen.name
            ));
        }
        Ok(self.chosen.get_or_init(|| chosen).name.clone())
    }

    /// Whether `choose` created the segment.
    pub fn was_created(&self) -> bool {
        self.chosen.get().is_some_and(|chosen| chosen.created)
    }

    /// Whether `choose` took the user's own default, and not the host's.
    pub fn is_own(&self) -> bool {
        self.chosen.get().is_some_and(|chosen| chosen.is_own)
    }

    /// Opens or creates the segment for a command that enters too seldom to gain by the fast path.
    pub fn open(&self) -> Result<Segment, Failure> {
        let options = Segment::options().resident(false);
        Ok(options.open(&self.choose(&options)?)?)
    }
}
