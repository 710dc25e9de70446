//! The server on real databases, poolers and S3 servers, and its refusal to start on those that cannot serve it.

use std::net::{TcpListener, TcpStream};

use pipeline_core::Variables;

use crate::harness::{
    BINARY, Database, Kind, Moto, Output, Request, Sandbox, Server, assert_has, is_started, pgbouncer, wait_until,
};

/// For a start that must fail.
fn start(sandbox: &Sandbox, variables: &Variables) -> Output {
    sandbox.run(sandbox.pipeline(&["server", "--data", "data", "--listen", "127.0.0.1:0"]).envs(variables))
}

fn on_database(url: &str) -> Variables {
    [("PIPELINE_DATABASE".into(), url.into())].into()
}

fn on_bucket(endpoint: &str) -> Variables {
    let variables = [
        ("PIPELINE_BLOBS", "s3://bucket/ci"),
        ("AWS_ENDPOINT", endpoint),
        ("AWS_ACCESS_KEY_ID", "dummy"),
        ("AWS_SECRET_ACCESS_KEY", "dummy"),
    ];
    variables.map(|(name, value)| (name.into(), value.into())).into()
}

/// An artifact of several parts goes from one runner to another, and a log is read back.
fn carry_an_artifact(variables: Variables) {
    let server = Server::with_variables(Sandbox::new(), BINARY, "", &[], variables);
    let _runners = ["a", "b"].map(|name| server.runner(name, &["--label", name]));
    server.add(
        "
stages:
  build: { runs_on: a, run: 'head -c 20000000 /dev/urandom > app; sha256sum app > sum', artifacts: { app: [app, sum] } }
  test: { runs_on: b, needs: build, inputs: app, run: 'seq 100000; sha256sum -c sum' }",
    );
    server.cli("trigger shop --wait").success();
    assert_has(&server.log("shop/1", "test"), "\n100000\napp: OK\n");
}

/// A loopback address on which no other test takes a port.
fn own_address() -> String {
    format!("127.{}.{}.1", fastrand::u8(1..), fastrand::u8(..))
}

#[test]
fn a_bucket_gets_parts_of_one_size_and_a_missing_right_is_named_at_the_start() {
    let sandbox = Sandbox::new();
    let moto = Moto::start(&sandbox);
    Request::new("PUT", &moto.url, "/bucket").send().expect(200);
    for right in ["s3:PutObject", "s3:GetObject", "s3:DeleteObject", "s3:ListBucket", "s3:AbortMultipartUpload"] {
        sandbox.write("denied", right);
        start(&sandbox, &on_bucket(&moto.url)).refused(&format!("allow {right}"));
    }
    sandbox.write("denied", "");
    carry_an_artifact(on_bucket(&moto.url));
}

#[test]
fn seaweedfs_serves_as_the_bucket() {
    if !is_started("PIPELINE_TEST_CONDA") {
        return;
    }
    let sandbox = Sandbox::new();
    let address = own_address();
    let identity = r#"{"identities": [{"name": "ci", "actions": ["Admin", "Read", "Write", "List"],
        "credentials": [{"accessKey": "dummy", "secretKey": "dummy"}]}]}"#;
    sandbox.write("s3.json", identity);
    let weed = format!("{}/bin/weed", std::env::var("PIPELINE_TEST_CONDA").unwrap());
    let options = format!(
        "server -dir=. -ip={address} -ip.bind={address} -master.telemetry=false -master.volumeSizeLimitMB=64 -volume.max=20 \
         -volume.minFreeSpace=0 -master.raftHashicorp -filer.localSocket=filer.sock -s3 -s3.localSocket=s3.sock \
         -s3.config=s3.json -s3.port.iceberg=0"
    );
    let _weed = sandbox.spawn(sandbox.command(weed).args(options.split_whitespace()));
    let curl = format!("curl -fs -X PUT --aws-sigv4 aws:amz:us-east-1:s3 -u dummy:dummy http://{address}:8333");
    let put = |path: &str| {
        let line = format!("{curl}/{path} -H 'x-amz-content-sha256: UNSIGNED-PAYLOAD' -m 10");
        sandbox.run(sandbox.command("sh").args(["-c", &line])).code == Some(0)
    };
    wait_until("the bucket", || put("bucket"));
    wait_until("a volume", || put("bucket/first -d x"));
    carry_an_artifact(on_bucket(&format!("http://{address}:8333")));
}

#[test]
fn postgresql_13_is_refused_before_anything_is_written() {
    if !is_started("PIPELINE_TEST_CONDA") {
        return;
    }
    let sandbox = Sandbox::new();
    let programs = format!("{}/bin", std::env::var("PIPELINE_TEST_CONDA").unwrap());
    let host = own_address();
    let port = TcpListener::bind((&*host, 0)).unwrap().local_addr().unwrap().port();
    // PostgreSQL refuses to run as root.
    let user = if rustix::process::geteuid().is_root() { "unshare --user --map-user=1 --map-group=1" } else { "" };
    sandbox.shell(&format!("{user} {programs}/initdb -D pg -U pipeline -A trust --no-locale --no-sync"));
    let serve = format!("exec {user} {programs}/postgres -D pg -h {host} -p {port} -k ''");
    let _postgres = sandbox.spawn(sandbox.command("sh").args(["-c", &serve]));
    let url = format!("postgres://pipeline@{host}:{port}/postgres");
    let tables =
        || sandbox.run(sandbox.command("psql").args([&url, "-Atc", "SELECT count(*) FROM pg_stat_user_tables"]));
    wait_until("PostgreSQL", || TcpStream::connect((&*host, port)).is_ok() && tables().code == Some(0));
    start(&sandbox, &on_database(&url)).refused("the database is PostgreSQL 13, and pipeline needs version 14");
    assert_eq!(tables().success(), "0\n");
}

#[test]
#[ignore = "needs PostgreSQL; run scripts/test"]
fn the_server_works_through_pgbouncer_in_session_mode_and_refuses_transaction_mode() {
    let db = Database::new(Kind::Postgres);
    for more in ["", "server_round_robin = 1\nmin_pool_size = 2"] {
        let (_pooler, url) = pgbouncer(&db, &format!("pool_mode = transaction\n{more}"));
        start(&db, &on_database(&url)).refused("a pooler in transaction mode");
    }
    let (_pooler, url) = pgbouncer(&db, "");
    let server = Server::with_variables(Sandbox::new(), BINARY, "", &[], on_database(&url));
    let _runner = server.runner("one", &[]);
    // Only the server that holds the leader's lock admits a stage to an environment.
    server.add("stages: { deploy: { environment: live, run: 'true' } }");
    server.cli("env create live --pipeline shop").success();
    server.cli("trigger shop --wait").success();
}

#[test]
#[ignore = "needs PostgreSQL; run scripts/test"]
fn sslmode_require_checks_the_certificate_once_a_root_is_named() {
    let mut db = Database::new(Kind::Postgres);
    db.scripts(&[("1_a.sql", "CREATE TABLE a (id int);")]);
    db.make_certificates();
    db.shell("mv ca.pem other.pem");
    db.make_certificates();
    db.shell("chmod a+rx . key.pem");
    let tls = "client_tls_sslmode = require\nclient_tls_cert_file = cert.pem\nclient_tls_key_file = key.pem";
    let (_pooler, url) = pgbouncer(&db, tls);
    db.url = format!("{url}?sslmode=require&sslrootcert=other.pem");
    start(&db, &on_database(&db.url)).refused("certificate");
    assert_has(&db.db("migrate").stderr, "certificate");
    db.url = format!("{url}?sslmode=require&sslrootcert={}", db.path("ca.pem").display());
    db.db("migrate").success();
    Server::with_variables(Sandbox::new(), BINARY, "", &[], on_database(&db.url)).cli("status").success();
}
