//! Compression, through real mounts.
