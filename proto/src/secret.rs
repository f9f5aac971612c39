//! The secrets of access tokens. No error repeats one.

use std::{fmt, path::Path};

use crate::{Error, Result};

/// It does not show in debug output.
#[derive(Clone, PartialEq, Eq)]
pub struct Secret(String);

impl Secret {
    pub fn random() -> Self {
        Self(format!("neap_{:032x}{:032x}", rand::random::<u128>(), rand::random::<u128>()))
    }

    /// Reads a secret as a file or a variable holds it. It is ASCII, so dropping any byte-order mark and
    /// all zero bytes undoes whichever encoding it was saved in.
    pub fn parse(saved: &[u8]) -> Result<Self> {
        let marks = [&b"\xef\xbb\xbf"[..], b"\xff\xfe", b"\xfe\xff"];
        let mut text =
            marks.iter().find_map(|mark| saved.strip_prefix(*mark)).unwrap_or(saved).to_vec();
        text.retain(|&byte| byte != 0);
        match text.trim_ascii() {
            [] => Err(Error::invalid("the access token is empty")),
            text if text.len() <= 256 && text.iter().all(u8::is_ascii_graphic) => {
                Ok(Self(text.iter().copied().map(char::from).collect()))
            }
            _ => Err(Error::invalid(
                "an access token is one word of up to 256 visible ASCII characters",
            )),
        }
    }

    /// For a secret that is being set. A short one could be found from its hash, or by trying.
    pub fn long_enough(self) -> Result<Self> {
        match self.0.len() {
            32.. => Ok(self),
            _ => Err(Error::invalid(
                "an access token needs at least 32 characters, chosen at random",
            )),
        }
    }

    pub fn expose(&self) -> &str {
        &self.0
    }
}

/// The name of a secret's file, for an error. A name that leads nowhere may be the secret itself.
pub fn shown_path(path: &Path) -> String {
    let in_a_directory = path.parent().is_some_and(|dir| dir.file_name().is_some() && dir.is_dir());
    match path.as_os_str().len() < 32 || in_a_directory || path.exists() {
        true => path.display().to_string(),
        false => "(not shown: it takes the name of a file, not the secret itself)".into(),
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Secret(..)")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_secret_that_was_given_as_a_path_is_not_shown() {
        for secret in [
            Secret::random().expose(),
            "/9j4AAQSkZJRgABAQEASABIAAD2wBDAAg=",
            "9j4A/AQSkZJRgABAQEASABIAAD2wBDAAg=",
        ] {
            assert!(shown_path(secret.as_ref()).starts_with("(not shown"));
        }
        for path in ["root.token", "src/a-file-that-is-not-there-at-all.token"] {
            assert_eq!(shown_path(path.as_ref()), path);
        }
    }

    #[test]
    fn a_secret_reads_the_same_however_it_was_saved_and_is_never_shown() {
        let secret = Secret::random().long_enough().unwrap();
        let text = format!("\u{feff}{}\r\n", secret.expose());
        let little = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
        let big = text.encode_utf16().flat_map(u16::to_be_bytes).collect();
        for file in [little, big, text.into_bytes()] {
            assert_eq!(Secret::parse(&file), Ok(secret.clone()));
        }
        let error = Secret::parse(b"hunter2 hunter2").unwrap_err();
        assert!(
            !format!("{secret:?}{error:?}").contains("neap_")
                && !error.to_string().contains("hunter")
        );
        assert!(
            Secret::parse(b"\n").is_err()
                && Secret::parse(b"short").unwrap().long_enough().is_err()
        );
    }
}
