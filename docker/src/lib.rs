//! What the runner and the built-in steps both ask of a Docker engine.

use bollard::Docker;
use bollard::auth::DockerCredentials;
use bollard::errors::Error;
use bollard::query_parameters::CreateImageOptions;
use docker_credential::{CredentialRetrievalError, DockerCredential};
use futures_util::TryStreamExt;
use pipeline_core::definition::container::implied_tag;

/// The name under which `docker login` keeps the login of Docker Hub.
const DOCKER_HUB: &str = "https://index.docker.io/v1/";

#[derive(Debug, thiserror::Error)]
#[error("cannot pull the image {image}: {cause}")]
pub struct PullError {
    image: String,
    cause: String,
    /// The engine or the registry is the cause, and not the image's name or the login.
    pub is_outage: bool,
}

/// The first part of a name is a registry only if it looks like a host.
fn registry_of(image: &str) -> &str {
    match image.split_once('/') {
        Some(("docker.io" | "index.docker.io", _)) | None => DOCKER_HUB,
        Some((host, _)) if host.contains(['.', ':']) || host == "localhost" => host,
        Some(_) => DOCKER_HUB,
    }
}

/// From this user's `config.json`, or from the credential helper that it names.
async fn saved_login(image: &str) -> Result<Option<DockerCredentials>, String> {
    let registry = registry_of(image).to_owned();
    let mut login = DockerCredentials { serveraddress: Some(registry.clone()), ..Default::default() };
    let found = tokio::task::spawn_blocking(move || docker_credential::get_credential(&registry)).await;
    match found.map_err(|error| error.to_string())? {
        Ok(DockerCredential::IdentityToken(token)) => login.identitytoken = Some(token),
        Ok(DockerCredential::UsernamePassword(user, password)) => {
            login.username = Some(user);
            login.password = Some(password);
        }
        Err(
            CredentialRetrievalError::NoCredentialConfigured
            | CredentialRetrievalError::ConfigNotFound
            | CredentialRetrievalError::ConfigReadError,
        ) => return Ok(None),
        Err(CredentialRetrievalError::HelperFailure { stdout, .. }) if stdout.contains("credentials not found") => {
            return Ok(None);
        }
        // What a helper prints may hold a credential.
        Err(CredentialRetrievalError::HelperFailure { helper, .. }) => return Err(format!("`{helper}` has failed")),
        Err(error) => return Err(error.to_string()),
    }
    Ok(Some(login))
}

/// Without a user and a password, it uses the login that `docker login` has saved for this user.
pub async fn pull(docker: &Docker, image: &str, login: Option<(String, String)>) -> Result<(), PullError> {
    let login = match login {
        Some((user, password)) => {
            Ok(Some(DockerCredentials { username: Some(user), password: Some(password), ..Default::default() }))
        }
        None => saved_login(image).await,
    };
    let options = CreateImageOptions { from_image: Some(image.into()), tag: implied_tag(image), ..Default::default() };
    // A public image needs no login, so one that cannot be read matters only if the pull fails.
    let pulled = docker.create_image(Some(options), None, login.clone().unwrap_or_default());
    let (mut cause, mut is_outage) = match pulled.try_for_each(async |_| Ok(())).await {
        Ok(()) => return Ok(()),
        Err(Error::DockerResponseServerError { status_code, message }) => {
            let is_limited = matches!(status_code, 408 | 429) || message.contains("toomanyrequests");
            (message, is_limited || status_code >= 500)
        }
        Err(Error::DockerStreamError { error }) => (error, true),
        Err(other) => (other.to_string(), true),
    };
    if let Err(problem) = login {
        cause += &format!("; the saved login for {} could not be read: {problem}", registry_of(image));
        is_outage = true;
    }
    Err(PullError { image: image.into(), cause, is_outage })
}
