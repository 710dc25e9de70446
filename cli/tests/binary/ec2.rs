//! The `ec2` provider, against moto. moto's instances have addresses that look real; nothing here
//! connects to them.

use std::sync::{Arc, Mutex};

use base64::Engine;

use crate::harness::{Moto, Output, Request, Sandbox, assert_has, assert_lacks, serve_http};

const FLEET: &str = "
fleet: trial
provider: ec2
region: us-east-1
image: amazon/*
type: t3.micro
tags: { Team: 'shop & co' }
allow_from: [192.0.2.0/24]
ports: [80]
hosts: [{ count: 4, roles: web }, { roles: db, type: m5.large, ports: 5432 }]
wait_for_ssh: false
";

/// moto, behind a front that does what EC2 does and moto does not: it throttles, keeps pages short,
/// loses an answer, and runs out of a type.
struct Cloud {
    sandbox: Sandbox,
    moto_url: String,
    front: String,
    calls: Arc<Mutex<Vec<String>>>,
    _moto: Moto,
}

fn ask(url: &str, body: &str) -> (u16, String) {
    let signed =
        "AWS4-HMAC-SHA256 Credential=dummy/20260101/us-east-1/ec2/aws4_request, SignedHeaders=host, Signature=0";
    let request = Request::new("POST", url, "/")
        .header("authorization", signed)
        .header("content-type", "application/x-www-form-urlencoded");
    let answer = request.body(body.to_owned()).send();
    (answer.status, answer.text)
}

impl Cloud {
    fn start() -> Self {
        let sandbox = Sandbox::new();
        let moto = Moto::start(&sandbox);
        let moto_url = moto.url.clone();
        let calls = Arc::new(Mutex::new(Vec::<String>::new()));
        let url = moto_url.clone();
        let seen = calls.clone();
        let front = serve_http(move |head, body| {
            let mut seen = seen.lock().unwrap();
            seen.push(body.clone());
            let fault = |status: &str, code: &str| {
                (
                    status.into(),
                    format!(
                        "<Response><Errors><Error><Code>{code}</Code><Message>No.</Message></Error></Errors></Response>"
                    )
                    .into(),
                )
            };
            if !head
                .iter()
                .any(|line| line.contains("AWS4-HMAC-SHA256 Credential=dummy/") && line.contains("/us-east-1/ec2/"))
            {
                return fault("401 No", "AuthFailure");
            } else if seen.len() % 5 == 1 {
                return fault("503 Slow down", "RequestLimitExceeded");
            } else if body.contains("InstanceType=sold.out") {
                return fault("500 No", "InsufficientInstanceCapacity");
            }
            let is_paged = body.contains("DescribeInstances");
            let (status, text) =
                ask(&url, &if is_paged { body.replace("MaxResults=100", "MaxResults=2") } else { body.clone() });
            if body.contains("RunInstances") && !seen.contains(&"lost".to_owned()) {
                seen.push("lost".into());
                return fault("500 Oops", "InternalError");
            }
            (format!("{status} As moto says"), text.into())
        });
        Self { sandbox, moto_url, front, calls, _moto: moto }
    }

    fn cli(&self, line: &str) -> Output {
        let mut command = self.sandbox.pipeline(&line.split(' ').collect::<Vec<_>>());
        command.env("AWS_ACCESS_KEY_ID", "dummy").env("AWS_SECRET_ACCESS_KEY", "dummy");
        self.sandbox.run(command.env("AWS_ENDPOINT_URL", format!("http://{}", self.front)))
    }

    fn describe(&self, what: &str) -> String {
        ask(&self.moto_url, &format!("Version=2016-11-15&Action=Describe{what}")).1
    }

    #[track_caller]
    fn assert_empty(&self) {
        assert_lacks(&self.describe("Instances"), "<name>running</name>");
        assert_lacks(&(self.describe("SecurityGroups") + &self.describe("KeyPairs")), "pipeline-");
    }
}

#[test]
fn a_fleet_comes_and_goes_whole_through_throttling_paging_and_a_lost_answer() {
    let cloud = Cloud::start();
    cloud.sandbox.write("fleet.yml", FLEET);
    let fleet = cloud.cli("hosts provision fleet.yml --json").json();
    let instances = cloud.describe("Instances");
    assert_eq!(instances.matches("<name>running</name>").count(), 5, "the lost answer must not make a sixth");
    assert_eq!((instances.matches("t3.micro").count(), instances.matches("m5.large").count()), (4, 1));
    assert_eq!(instances.matches("shop &amp; co").count(), 5);
    assert_has(&instances, &format!("<keyName>pipeline-{}</keyName>", fleet["id"].as_str().unwrap()));
    assert_has(&instances, fleet["hosts"][4]["private_address"].as_str().unwrap());
    let groups = cloud.describe("SecurityGroups");
    for part in ["<fromPort>22<", "<fromPort>80<", "<fromPort>5432<", "192.0.2.0/24"] {
        assert_has(&groups, part);
    }

    let launch = cloud
        .calls
        .lock()
        .unwrap()
        .iter()
        .find(|call| call.contains("RunInstances") && call.contains("trial-5"))
        .unwrap()
        .clone();
    let user_data = launch
        .split("UserData=")
        .nth(1)
        .unwrap()
        .split('&')
        .next()
        .unwrap()
        .replace("%2B", "+")
        .replace("%2F", "/")
        .replace("%3D", "=");
    let user_data = String::from_utf8(base64::engine::general_purpose::STANDARD.decode(user_data).unwrap()).unwrap();
    assert!(user_data.starts_with("#cloud-config\n") && launch.contains("ClientToken=pipeline-"));
    assert_has(&user_data, fleet["hosts"][4]["host_key"].as_str().unwrap());

    cloud.cli("hosts destroy trial").success();
    assert!(cloud.calls.lock().unwrap().iter().any(|call| call.contains("NextToken=")));
    cloud.assert_empty();

    cloud.sandbox.write("fleet.yml", FLEET.replace("m5.large", "sold.out"));
    assert_has(
        &cloud.cli("hosts provision fleet.yml").exits(1).stderr,
        "trial-5: EC2 RunInstances: InsufficientInstanceCapacity",
    );
    cloud.assert_empty();

    ask(&cloud.moto_url, "Version=2016-11-15&Action=CreateKeyPair&KeyName=team");
    ask(&cloud.moto_url, "Version=2016-11-15&Action=CreateSecurityGroup&GroupName=office&GroupDescription=x");
    cloud
        .sandbox
        .write("fleet.yml", FLEET.replace("allow_from: [192.0.2.0/24]", "security_groups: office\nkey_pair: team"));
    cloud.cli("hosts provision fleet.yml").success();
    assert_eq!(cloud.describe("Instances").matches("<keyName>team</keyName>").count(), 5);
    cloud.cli("hosts destroy trial").success();
    cloud.assert_empty();
    assert!(cloud.describe("KeyPairs").contains("team") && cloud.describe("SecurityGroups").contains("office"));
}

#[test]
fn without_keys_it_asks_nobody_for_them() {
    let sandbox = Sandbox::new();
    sandbox.write("fleet.yml", FLEET);
    let endpoint = serve_http(|_, _| panic!("no call should be made"));
    let mut command = sandbox.pipeline(&["hosts", "provision", "fleet.yml"]);
    sandbox.run(command.env("AWS_ENDPOINT_URL", format!("http://{endpoint}"))).refused("set AWS_ACCESS_KEY_ID");
}
