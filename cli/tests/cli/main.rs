//! Drives the real `neap` binary against nodes that it starts on loopback.

mod commands;
mod dev;
mod process;
mod scripts;
mod serve;
mod terminal;
