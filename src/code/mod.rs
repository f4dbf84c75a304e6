//! Layered regenerating codes.
