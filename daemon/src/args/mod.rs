//! Flags and value parsers that several commands share.

mod algorithm;
mod creation;
mod duration;
mod etcd;
mod name;
mod pattern;
mod segment;
mod value;

pub use algorithm::AlgorithmName;
pub use creation::{Creation, parse_group, parse_size};
pub use duration::{at_least, parse_duration};
pub use etcd::EtcdArg;
pub use name::stored_name;
pub use pattern::Pattern;
pub use segment::SegmentArg;
pub use value::check_value;
