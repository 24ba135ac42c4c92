//! What a runtime calls a container.

use std::fmt;

use serde::{Deserialize, Serialize};

/// Each is escaped, and missing if the runtime has not recorded it.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct ContainerNames {
    /// As `NAMESPACE/NAME`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub pod: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub container: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub image: Option<String>,
}

/// As in `shop/web-5d8f/server from registry.example/web:2`.
impl fmt::Display for ContainerNames {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let parts: Vec<&str> = self.pod.iter().chain(&self.container).map(String::as_str).collect();
        let name = if parts.is_empty() { "container".into() } else { parts.join("/") };
        out.write_str(&name)?;
        self.image.iter().try_for_each(|image| write!(out, " from {image}"))
    }
}
