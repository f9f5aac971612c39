//! The short pass of the fault suite, and proof that its faults are real. See `docs/testing.md`.

mod machine;
mod short_pass;
