//! `admin`: work on an installation's own files.

use super::status::show;
use crate::arguments::Admin;
use crate::failure::Result;
use crate::terminal::counted;

pub async fn run(command: Admin) -> Result {
    let Admin::Transfer { data, database, blobs, format } = command;
    show(pipeline_server::transfer(&data, &database, &blobs).await?, format, |done| {
        let (rows, copied) = (counted(done.rows as usize, "row"), counted(done.blobs as usize, "blob"));
        say!(
            "Copied {rows}, {copied} of {} bytes, and the commits of {}.",
            done.bytes,
            counted(done.repositories, "mirror")
        );
        done.damaged.iter().for_each(|path| tell!("warning: {path} was damaged before, and is copied as it is"));
        say!("Start each server with this --database and --blobs, and the same PIPELINE_ADMIN_TOKEN.");
        done.secret_key_file
            .iter()
            .for_each(|file| say!("Each needs a copy of {} as its `secret_key_file`.", file.display()));
    })
}
