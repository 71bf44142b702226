//! The name of an image.

use std::ffi::CString;
use std::fmt;

use crate::device::OpenError;

const PREFIX: &str = "rbd:";

/// A Ceph RBD image, spelt `rbd:POOL/IMAGE` or `rbd:POOL/NAMESPACE/IMAGE`. The spelling is checked when it is opened.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ImageName(String);

pub(super) struct Parts {
    pub pool: CString,
    pub namespace: CString,
    pub image: CString,
}

impl ImageName {
    pub(in crate::device) fn parse(text: &str) -> Option<Self> {
        text.strip_prefix(PREFIX).map(|name| Self(name.into()))
    }

    pub(super) fn parts(&self) -> Result<Parts, OpenError> {
        let part = |text: &str| CString::new(text).ok().filter(|_| !text.is_empty() && !text.contains('@'));
        match self.0.split('/').map(part).collect::<Option<Vec<_>>>().as_deref() {
            Some([pool, image]) => {
                Ok(Parts { pool: pool.clone(), namespace: CString::default(), image: image.clone() })
            }
            Some([pool, namespace, image]) => {
                Ok(Parts { pool: pool.clone(), namespace: namespace.clone(), image: image.clone() })
            }
            _ => Err(OpenError::Unsuitable("write a Ceph image as rbd:POOL/IMAGE, or a file as ./rbd:NAME".into())),
        }
    }
}

impl fmt::Display for ImageName {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{PREFIX}{}", self.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_has_a_pool_an_image_and_maybe_a_namespace() {
        let parts = |text| ImageName::parse(text).unwrap().parts().ok().map(|p| [p.pool, p.namespace, p.image]);
        assert_eq!(parts("rbd:a/b"), Some([c"a".into(), c"".into(), c"b".into()]));
        assert_eq!(parts("rbd:a/n/b"), Some([c"a".into(), c"n".into(), c"b".into()]));
        for bad in ["rbd:", "rbd:a", "rbd:a/", "rbd:/b", "rbd:a/b@snap", "rbd:a/b/c/d", "rbd:a/\0"] {
            assert_eq!(parts(bad), None, "{bad}");
        }
        assert_eq!(ImageName::parse("./rbd:a/b"), None);
    }
}
