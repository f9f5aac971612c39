//! Garbage collection, and the rest of the background work on the state: checkpoints, rewrites and the scrub.

mod checkpointer;
mod collector;
mod history;
mod rewriter;
mod scrubber;
mod watermark;

pub(crate) use self::{
    checkpointer::write_checkpoints, collector::Collector, history::HistorySetting,
    rewriter::Rewriter, scrubber::Scrubber, watermark::Watermark,
};
