//! Neap.
