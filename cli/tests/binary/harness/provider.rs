//! Glewlwyd, a real provider of OpenID Connect. Its own pages are left out; they only call its API.

use serde_json::{Value, json};

use super::http::Answer;
use super::{Process, Request, Sandbox, wait_until};

const SECRET: &str = "the-client-secret";
const PASSWORD: &str = "the-password";

pub struct Provider {
    url: String,
    admin: String,
    _process: Process,
    _sandbox: Sandbox,
}

impl Provider {
    pub fn start() -> Self {
        let sandbox = Sandbox::new();
        let address = format!("127.{}.{}.9", fastrand::u8(1..), fastrand::u8(..));
        let url = format!("http://{address}:4593");
        let modules = [("user", "user"), ("client", "client"), ("user_auth_scheme", "scheme"), ("plugin", "plugin")]
            .map(|(setting, folder)| format!("{setting}_module_path = \"/usr/lib/glewlwyd/{folder}\"\n"));
        let settings = format!(
            "port = 4593\nbind_address = \"{address}\"\nexternal_url = \"{url}\"\napi_prefix = \"api\"\nlogin_url = \"login\"
             log_mode = \"console\"\ncookie_secure = 0\nadmin_scope = \"g_admin\"\nprofile_scope = \"g_profile\"
             database = {{ type = \"sqlite3\"; path = \"provider.db\" }}\n"
        );
        sandbox.write("provider.conf", settings + &modules.concat());
        sandbox.shell(
            r#"(echo 'PRAGMA synchronous = OFF;'; sed 's/"picture":{"multiple":false/"groups":{"multiple":true/' \
                /usr/share/dbconfig-common/data/glewlwyd/install/sqlite3) | sqlite3 provider.db
               openssl genrsa -out key.pem 2048; openssl rsa -in key.pem -pubout -out public.pem"#,
        );
        let process = sandbox.spawn(sandbox.command("glewlwyd").args(["-c", "provider.conf"]));
        wait_until("Glewlwyd", || Request::new("GET", &url, "/config").try_send().is_some());
        let claim =
            |name, property| json!({ "name": name, "user-property": property, "type": "string", "mandatory": true });
        let parameters = json!({
            "iss": format!("{url}/api/oidc"), "jwt-type": "rsa", "jwt-key-size": "256", "jwks-show": true,
            "key": sandbox.read("key.pem"), "cert": sandbox.read("public.pem"),
            "access-token-duration": 600, "refresh-token-duration": 600, "code-duration": 600, "subject-type": "public",
            "auth-type-code-enabled": true, "pkce-allowed": true, "pkce-required": true, "pkce-mandatory": true,
            "claims": [claim("groups", "groups"), claim("preferred_username", "name")],
        });
        let provider = Self { admin: cookie(&url, "admin", "password"), url, _process: process, _sandbox: sandbox };
        provider.as_admin(
            "POST",
            "/mod/plugin/",
            json!({ "module": "oidc", "name": "oidc", "parameters": parameters }),
        );
        provider
    }

    #[track_caller]
    fn as_admin(&self, method: &str, path: &str, body: Value) {
        Request::new(method, &self.url, &format!("/api{path}"))
            .header("cookie", &self.admin)
            .json(body)
            .send()
            .expect(200);
    }

    /// For the server.
    pub fn config(&self, groups: &str) -> String {
        let issuer = format!("{}/api/oidc", self.url);
        format!(
            "[oidc]\nissuer = '{issuer}'\nclient_id = 'ci'\nclient_secret = '{SECRET}'\nscopes = []\nlabel = 'Example'\n[oidc.groups]\n{groups}\n"
        )
    }

    pub fn register(&self, server: &str) {
        let client = json!({
            "client_id": "ci", "confidential": true, "password": SECRET, "scope": [], "authorization_type": ["code"],
            "redirect_uri": [format!("{server}/login/oidc/callback")], "token_endpoint_auth_method": ["client_secret_basic"],
        });
        self.as_admin("POST", "/client/", client);
    }

    /// Adds the account, or changes it.
    pub fn put_account(&self, account: &str, name: &str, groups: &[&str]) {
        let path = format!("/user/{account}");
        let is_new =
            Request::new("GET", &self.url, &format!("/api{path}")).header("cookie", &self.admin).send().status == 404;
        let user = json!({ "username": account, "name": name, "password": PASSWORD, "scope": ["openid", "g_profile"], "groups": groups, "enabled": true });
        if is_new { self.as_admin("POST", "/user/", user) } else { self.as_admin("PUT", &path, user) }
    }

    /// Logs in there and agrees. Returns where the provider sends the browser back to.
    pub fn authorize(&self, account: &str, location: &str) -> String {
        let cookie = cookie(&self.url, account, PASSWORD);
        let grant = Request::new("PUT", &self.url, "/api/auth/grant/ci").json(json!({ "scope": "openid" }));
        grant.header("cookie", &cookie).send().expect(200);
        let onwards = Request::new("GET", &format!("{location}&g_continue"), "").header("cookie", &cookie);
        onwards.send().expect(302).header("location").into()
    }

    /// The whole way, as a browser goes it. Returns the server's last answer.
    pub fn log_in(&self, server: &str, account: &str) -> Answer {
        let began = Request::new("GET", server, "/login/oidc?next=/queue").send().expect(303);
        Request::new("GET", &self.authorize(account, began.header("location")), "")
            .header("cookie", began.cookie())
            .send()
    }
}

fn cookie(url: &str, account: &str, password: &str) -> String {
    let credentials = json!({ "username": account, "password": password });
    Request::new("POST", url, "/api/auth/").json(credentials).send().expect(200).cookie().into()
}
