//! Counts that may be fractional or astronomically large.

use std::fmt;

use serde::{Deserialize, Deserializer, Serialize, Serializer};

/// A number of symbols: exact where it is whole and below 2^128, floating-point otherwise.
///
/// In JSON it is a plain number. Reading one back is exact up to 2^53.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Amount(Value);

#[derive(Clone, Copy, Debug, PartialEq)]
enum Value {
    Whole(u128),
    Real(f64),
}

impl Amount {
    /// The number, if it is whole and known exactly.
    pub fn exact(self) -> Option<u128> {
        match self.0 {
            Value::Whole(whole) => Some(whole),
            Value::Real(_) => None,
        }
    }

    /// The nearest floating-point number.
    pub fn to_f64(self) -> f64 {
        match self.0 {
            Value::Whole(whole) => whole as f64,
            Value::Real(real) => real,
        }
    }

    fn combine(self, other: Self, whole: impl Fn(u128, u128) -> Option<u128>, real: impl Fn(f64, f64) -> f64) -> Self {
        let exact = self.exact().zip(other.exact()).and_then(|(a, b)| whole(a, b));
        Self(exact.map_or_else(|| Value::Real(real(self.to_f64(), other.to_f64())), Value::Whole))
    }

    pub(super) fn plus(self, other: Self) -> Self {
        self.combine(other, u128::checked_add, |a, b| a + b)
    }

    pub(super) fn times(self, other: impl Into<Self>) -> Self {
        self.combine(other.into(), u128::checked_mul, |a, b| a * b)
    }

    pub(super) fn over(self, divisor: usize) -> Self {
        self.combine(divisor.into(), |a, b| a.is_multiple_of(b).then(|| a / b), |a, b| a / b)
    }

    /// The number of ways to choose `chosen` of `all`.
    pub(super) fn binomial(all: usize, chosen: usize) -> Self {
        let Some(left) = all.checked_sub(chosen) else {
            return 0.into();
        };
        (0..chosen.min(left)).fold(1.into(), |ways: Self, i| ways.times(all - i).over(i + 1))
    }
}

impl From<usize> for Amount {
    fn from(count: usize) -> Self {
        Self(Value::Whole(count as u128))
    }
}

impl fmt::Display for Amount {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.pad(&match self.0 {
            Value::Whole(whole) => whole.to_string(),
            Value::Real(real) if real < 1e9 => format!("{real:.2}"),
            Value::Real(real) => format!("{real:.3e}"),
        })
    }
}

impl Serialize for Amount {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match self.exact().filter(|_| serializer.is_human_readable()) {
            Some(whole) => match u64::try_from(whole) {
                Ok(small) => serializer.serialize_u64(small),
                Err(_) => serializer.serialize_u128(whole),
            },
            None => serializer.serialize_f64(self.to_f64()),
        }
    }
}

impl<'de> Deserialize<'de> for Amount {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let real = f64::deserialize(deserializer)?;
        let is_whole = real.fract() == 0.0 && (0.0..=2f64.powi(53)).contains(&real);
        Ok(Self(if is_whole { Value::Whole(real as u128) } else { Value::Real(real) }))
    }
}
