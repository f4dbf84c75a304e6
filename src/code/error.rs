//! Why a code cannot be had, and why symbols cannot be decoded.

use super::Amount;

/// Why a code was refused. Each message names the cause and the next step.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
#[non_exhaustive]
pub enum CodeError {
    /// No code has these parameters, or they lie past a stated limit.
    #[error("{cause}; {advice}")]
    Impossible {
        /// What is wrong with the request.
        cause: String,
        /// What to ask for instead.
        advice: String,
    },
    /// The code exists but is too large to store files with.
    #[error(
        "this code is too large to mount: it cuts each shard into α = {alpha} symbols, and \
         {limit}; the nearest compact code is {nearest}"
    )]
    TooLarge {
        /// The symbols in each of its shards.
        alpha: Amount,
        /// The limit that it passes.
        limit: String,
        /// The flags and figures of a similar code that can be mounted.
        nearest: String,
    },
    /// The search found no outer matrix that survives every set of lost columns.
    #[error(
        "no outer matrix was found that survives every loss of {parity} disks; \
         use -d {canonical_d}, which needs none, or --outer gabidulin"
    )]
    Unproved {
        /// The disks that it had to survive losing.
        parity: usize,
        /// The number of helpers at which strands alone give that parity.
        canonical_d: usize,
    },
    /// The bytes are not a code's stored form.
    #[error(
        "the stored code cannot be read: {0}; it is damaged or was written by a newer plyfs, \
         so try the newest version"
    )]
    Malformed(&'static str),
}

impl CodeError {
    pub(super) fn impossible(cause: impl Into<String>, advice: impl Into<String>) -> Self {
        Self::Impossible { cause: cause.into(), advice: advice.into() }
    }
}

/// The readable symbols do not determine every wanted one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("too much of the stripe is unreadable to decode it; bring back a missing disk")]
pub struct Undecodable;
