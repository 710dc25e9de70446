use crate::error::{Error, Result};

pub fn random() -> Result<[u8; 8]> {
    let mut bytes = [0; 8];
    getrandom::fill(&mut bytes).map(|()| bytes).map_err(Error::cannot("get random bytes"))
}
