//! Why a connection must end.

use std::borrow::Cow;
use std::io;

#[derive(Clone, Debug, PartialEq, thiserror::Error)]
#[error("{0}")]
pub(crate) struct Violation(pub Cow<'static, str>);

impl From<&'static str> for Violation {
    fn from(text: &'static str) -> Self {
        Self(text.into())
    }
}

impl From<io::Error> for Violation {
    fn from(error: io::Error) -> Self {
        Self(error.to_string().into())
    }
}

impl From<crate::Error> for Violation {
    fn from(error: crate::Error) -> Self {
        Self(error.to_string().into())
    }
}
