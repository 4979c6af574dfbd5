//! The lock and the election against real etcd. Each segment stands for one host.

mod chores;
mod cost;
mod deaths;
mod election;
mod faults;
mod futures;
mod grace;
mod lock;
mod outages;
mod responses;
mod settings;
mod support;
mod threads;
