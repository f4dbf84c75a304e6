//! What docs/semantics.md promises, as far as one user can see it.

mod allocation;
mod attributes;
mod cache;
mod contents;
mod durability;
mod listings;
mod names;
mod opening;
