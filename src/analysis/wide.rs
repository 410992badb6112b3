//! Numbers from zero up, with the precision of a float and a far wider range.
//!
//! Thirty-two replicas that each fail 1e-12 as often as they are repaired are all down with a
//! probability of 1e-384. A float would round that to zero, and later divide by it.

use std::iter::Sum;
use std::ops::{Add, AddAssign, Div, Mul};

/// 2^256. Scaling by a power of two is exact.
const BASE: f64 = f64::from_bits((1023 + 256) << 52);
/// 2^128, so that the product or quotient of two mantissas is at most one step from normal.
const LARGEST: f64 = f64::from_bits((1023 + 128) << 52);

/// `mantissa` × BASE^`exponent`, the mantissa being zero or from 1 / LARGEST up to LARGEST. So the
/// derived order is the numerical one.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
pub struct Wide {
    exponent: i64,
    mantissa: f64,
}

impl Wide {
    pub const ZERO: Wide = Wide { exponent: i64::MIN / 4, mantissa: 0.0 };
    pub const ONE: Wide = Wide { exponent: 0, mantissa: 1.0 };

    fn normal(mantissa: f64, exponent: i64) -> Wide {
        if (1.0 / LARGEST..LARGEST).contains(&mantissa) {
            return Wide { exponent, mantissa };
        }
        Wide::rescaled(mantissa, exponent)
    }

    #[cold]
    fn rescaled(mantissa: f64, exponent: i64) -> Wide {
        assert!(mantissa.is_finite() && mantissa >= 0.0, "{mantissa} is no rate or probability");
        match mantissa {
            0.0 => Wide::ZERO,
            LARGEST.. => Wide::normal(mantissa / BASE, exponent + 1),
            _ => Wide::normal(mantissa * BASE, exponent - 1),
        }
    }

    /// Zero where a float would hold only some of the digits.
    pub fn to_float(self) -> f64 {
        let step = if self.exponent < 0 { 1.0 / BASE } else { BASE };
        let float = (0..self.exponent.abs().min(6)).fold(self.mantissa, |float, _| float * step);
        if float.is_subnormal() { 0.0 } else { float }
    }
}

impl From<f64> for Wide {
    fn from(float: f64) -> Wide {
        Wide::normal(float, 0)
    }
}

impl Add for Wide {
    type Output = Wide;

    fn add(self, other: Wide) -> Wide {
        match self.exponent - other.exponent {
            0 => Wide::normal(self.mantissa + other.mantissa, self.exponent),
            1 => Wide::normal(self.mantissa + other.mantissa / BASE, self.exponent),
            -1 => Wide::normal(self.mantissa / BASE + other.mantissa, other.exponent),
            2.. => self,
            _ => other,
        }
    }
}

impl AddAssign for Wide {
    fn add_assign(&mut self, other: Wide) {
        *self = *self + other;
    }
}

impl Sum for Wide {
    fn sum<I: Iterator<Item = Wide>>(terms: I) -> Wide {
        terms.reduce(Add::add).unwrap_or(Wide::ZERO)
    }
}

impl Mul for Wide {
    type Output = Wide;

    fn mul(self, other: Wide) -> Wide {
        Wide::normal(self.mantissa * other.mantissa, self.exponent + other.exponent)
    }
}

impl Div for Wide {
    type Output = Wide;

    fn div(self, other: Wide) -> Wide {
        Wide::normal(self.mantissa / other.mantissa, self.exponent - other.exponent)
    }
}
