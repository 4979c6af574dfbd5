//! The flags that say what a new segment is like.

use deltalock::{Options, Segment};

#[derive(Clone, Debug, clap::Args)]
#[command(about = None, long_about = None)]
pub struct Creation {
    /// Permission bits of a new segment, in octal [default: 600, or 660 with --group]
    #[arg(long, env = "DELTALOCK_MODE", value_parser = parse_mode)]
    pub mode: Option<u32>,

    /// Group of a new segment, by name or number
    #[arg(long, env = "DELTALOCK_GROUP", value_parser = parse_group)]
    pub group: Option<u32>,

    /// How many threads can use a new segment at once [default: 1280]
    #[arg(long, env = "DELTALOCK_THREADS", value_name = "N")]
    pub threads: Option<usize>,

    /// How many named objects a new segment holds [default: 4096]
    #[arg(long, env = "DELTALOCK_OBJECTS", value_name = "N")]
    pub objects: Option<usize>,

    /// A fixed limit on the data of a new segment's objects, in bytes or with K, M or G, up to 1G
    /// [default: 6M that grows on demand to 16G]
    #[arg(long, env = "DELTALOCK_DATA", value_name = "SIZE", value_parser = parse_size)]
    pub data: Option<usize>,
}

impl Creation {
    /// The mode that the flags ask for, if they ask for one.
    pub fn mode(&self) -> Option<u32> {
        self.mode.or(self.group.map(|_| 0o660))
    }

    pub fn options(&self) -> Options {
        let mut options = Segment::options().resident(false);
        if let Some(mode) = self.mode() {
            options = options.mode(mode);
        }
        if let Some(group) = self.group {
            options = options.group(group);
        }
        if let Some(threads) = self.threads {
            options = options.threads(threads);
        }
        if let Some(objects) = self.objects {
            options = options.objects(objects);
        }
        if let Some(bytes) = self.data {
            options = options.data_bytes(bytes);
        }
        options
    }
}

fn parse_mode(text: &str) -> Result<u32, &'static str> {
    u32::from_str_radix(text, 8).map_err(|_| "give permission bits in octal, such as 660")
}

/// A group's name, else its number, as chgrp(1) takes it.
pub fn parse_group(text: &str) -> Result<u32, &'static str> {
    deltalock::internal::group_id(text).ok_or("there is no such group")
}

/// A number of bytes, which may end in K, M or G.
pub fn parse_size(text: &str) -> Result<usize, &'static str> {
    deltalock::internal::parse_size(text)
        .ok_or("give a whole number of bytes, or one with K, M or G, such as 64M")
}
