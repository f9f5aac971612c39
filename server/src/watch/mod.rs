//! Watches: a stream for each, and one dispatcher that wakes them.

mod dispatcher;
mod streams;

pub(crate) use self::{
    dispatcher::Dispatcher,
    streams::{Watch, Watches},
};
