//! The file of the plant's key, and the stages by which that key is replaced.
//!
//! Nodes at two neighbouring stages accept each other's seals, so a plant whose nodes all finish one
//! stage before any begins the next never loses a datagram.

use std::path::Path;

use super::key_file::{self, Fields, KeyError, Problem};
use crate::wire::{Keys, Secret};

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum PlantKey {
    Single(Secret),
    /// The new key is accepted, and the old one seals.
    Added {
        old: Secret,
        new: Secret,
    },
    /// The new key seals, and the old one is accepted.
    Switched {
        old: Secret,
        new: Secret,
    },
}

impl PlantKey {
    pub fn read(path: &Path) -> Result<PlantKey, KeyError> {
        let key = Fields::read(path).and_then(PlantKey::parse);
        key.map_err(|problem| KeyError { path: path.into(), problem })
    }

    fn parse(mut fields: Fields) -> Result<PlantKey, Problem> {
        if fields.has("task") {
            return Err(Problem::TaskKey);
        }
        let first = fields.secret()?;
        if !fields.has("key") {
            return fields.finish().map(|()| PlantKey::Single(first));
        }
        let second = fields.secret()?;
        if fields.has("key") || first == second {
            return Err(Problem::TooManyKeys);
        }
        let is_switched = |text: &str| match text {
            "added" => Some(false),
            "switched" => Some(true),
            _ => None,
        };
        let switched =
            fields.has("rotation") && fields.one("rotation", "added or switched", is_switched)?;
        fields.finish()?;
        Ok(match switched {
            true => PlantKey::Switched { new: first, old: second },
            false => PlantKey::Added { old: first, new: second },
        })
    }

    pub fn keys(&self) -> Keys {
        let (sealing, other) = match self {
            PlantKey::Single(only) => (only, None),
            PlantKey::Added { old, new } => (old, Some(new)),
            PlantKey::Switched { old, new } => (new, Some(old)),
        };
        Keys { sealing: sealing.clone(), other: other.cloned() }
    }

    pub fn create(&self, path: &Path) -> Result<(), KeyError> {
        key_file::create(path, &self.text())
    }

    pub fn replace(&self, path: &Path) -> Result<(), KeyError> {
        key_file::replace(path, &self.text())
    }

    fn text(&self) -> String {
        let heading = "# The key of a plantwd plant. Copy it to every node, and keep it secret.\n";
        let line = |secret: &Secret| format!("key = {}\n", secret.to_hex());
        let stage = match self {
            PlantKey::Single(_) => "",
            PlantKey::Added { .. } => "rotation = added\n",
            PlantKey::Switched { .. } => "rotation = switched\n",
        };
        format!("{heading}{}{stage}", self.keys().iter().map(line).collect::<String>())
    }
}
