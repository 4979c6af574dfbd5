//! `deltalock daemon`, `calibrate` and `pin`, and the systemd unit.

mod calibration;
mod grants;
mod host;
mod hostile;
mod identity;
mod lifecycle;
mod managed;
mod restarts;
mod supervision;
mod support;
mod unit;
