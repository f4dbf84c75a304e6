//! What docs/semantics.md promises, as far as one user can see it.

mod attributes;
mod contents;
mod listings;
mod names;
mod opening;
