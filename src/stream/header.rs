//! The first record: which snapshot this is, and what it is based on.

use super::records::{Fields, damaged};
use crate::Result;
use crate::volume::{Basis, Identity, Labels, MOST_LABELS, Manifest};

fn put_text(body: &mut Vec<u8>, text: &str) {
    body.extend((text.len() as u32).to_le_bytes());
    body.extend(text.as_bytes());
}

pub(super) fn encode(manifest: &Manifest) -> Vec<u8> {
    let (base, base_name) = manifest.base.as_ref().map_or((0, ""), |base| (base.identity.0, &base.name));
    let mut body = [manifest.identity.0, base].map(u128::to_le_bytes).concat();
    body.extend([manifest.size, manifest.created, manifest.volume_created].map(u64::to_le_bytes).concat());
    [&manifest.volume, &manifest.tag, base_name].into_iter().for_each(|text| put_text(&mut body, text));
    for labels in [&manifest.labels, &manifest.volume_labels] {
        body.extend((labels.len() as u32).to_le_bytes());
        labels.iter().flat_map(|(key, value)| [key, value]).for_each(|text| put_text(&mut body, text));
    }
    body
}

fn text(fields: &mut Fields) -> Result<String> {
    let length = fields.count()?;
    str::from_utf8(fields.bytes(length)?).map(String::from).map_err(|_| damaged("a name or label is not UTF-8"))
}

fn labels(fields: &mut Fields) -> Result<Labels> {
    match fields.count()? {
        count @ ..=MOST_LABELS => (0..count).map(|_| Ok((text(fields)?, text(fields)?))).collect(),
        count => Err(damaged(format_args!("it claims {count} labels"))),
    }
}

pub(super) fn decode(body: &[u8]) -> Result<Manifest> {
    let fields = &mut Fields(body);
    let [identity, base] = [fields.array()?, fields.array()?].map(|bytes| Identity(u128::from_le_bytes(bytes)));
    let (size, created, volume_created) = (fields.number()?, fields.number()?, fields.number()?);
    let (volume, tag, name) = (text(fields)?, text(fields)?, text(fields)?);
    let (labels, volume_labels) = (labels(fields)?, labels(fields)?);
    if !fields.0.is_empty() {
        return Err(damaged("its header is too long"));
    }
    let base = (base.0 != 0).then_some(Basis { identity: base, name });
    let manifest = Manifest { identity, base, volume, tag, size, created, labels, volume_created, volume_labels };
    manifest.check().map_err(damaged).map(|()| manifest)
}
