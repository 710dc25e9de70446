//! Deploying topologies, and commands, with hosts that only keep a record.

use std::collections::{BTreeMap, BTreeSet};

use pipeline_core::fleet::Host;
use pipeline_core::time::Timestamp;
use pipeline_topology::Script;
use pipeline_topology::commands::{CommandContext, Instruction, Order};
use pipeline_topology::{Action, Executor, Model, Offers, Setting, State, Task, Topology};

use crate::models::{project, sound};

const GRAPH: &str = "VM {installer: target; children: Lb, App, Db;}
    Lb {installer: logger; imports: App.ip, App.port;}
    App {installer: logger; children: War; exports: ip, random[port] port, release = 1; imports: Db.*, App.ip (optional);}
    War {installer: logger;}
    Db {installer: logger; exports: ip;}";
const PLAIN: &str = "VM {installer: target; children: Lb, App;} Lb {installer: logger; imports: App.ip;} App {installer: logger; exports: ip, release = 1;}";
const THREE: &str = "instance of VM {name: front; instance of Lb {name: lb;}} instance of VM {name: app; count: 2; instance of App {name: it;}}";

#[derive(Default)]
struct Site {
    topology: Topology,
    model: Model,
    /// `start /a/b` fails while it is here.
    failing: &'static str,
    done: Vec<Task>,
}

impl Site {
    fn of(graph: &str, instances: &str) -> Self {
        let mut site = Self::default();
        site.apply(graph, instances);
        site
    }

    fn reload(&mut self) {
        self.topology = serde_json::from_value(serde_json::to_value(&self.topology).unwrap()).unwrap();
        self.topology.recover();
    }

    /// Those that are done side by side are joined by `+`.
    fn converge(&mut self, renews: bool) -> String {
        self.topology.resolve(&self.model, &Setting { forbidden_ports: [10_000].into(), variables: None }).unwrap();
        let mut executor = Executor::new(Offers::new(), renews);
        let mut rounds = Vec::new();
        while let tasks @ [_, ..] = &executor.begin(&mut self.topology)[..] {
            let names = Vec::from_iter(tasks.iter().map(|task| format!("{} {}", task.action, task.path)));
            for (task, name) in tasks.iter().zip(&names) {
                let host = Host { private_address: format!("at{}", task.path), ..Host::default() };
                let it = self.topology.instances.get_mut(&task.path).unwrap();
                it.placement.host = Some(host).filter(|_| task.path == task.host);
                executor.end(&mut self.topology, task, if name == self.failing { Err("no") } else { Ok(()) });
            }
            self.done.extend(tasks.iter().cloned());
            rounds.push(names.join(" + "));
        }
        rounds.join(", ")
    }

    fn apply(&mut self, graph: &str, instances: &str) -> String {
        self.model = sound(&project(graph, instances, &[("commands/inner.commands", "create VM as inner")]));
        self.reload();
        self.topology.declare(&self.model, false);
        self.converge(true)
    }

    fn orders(&self, text: &str) -> Result<Vec<Order>, Vec<String>> {
        let around = CommandContext {
            now: Timestamp(1_700_000_000_123),
            targets: Some(["big".into()].into()),
            ..Default::default()
        };
        let orders = Script::of("it", text.as_bytes()).unwrap().orders(&self.model, &self.topology, &around);
        orders
            .map_err(|all| all.iter().map(|it| format!("{}: {}", it.diagnostic.line, it.diagnostic.message)).collect())
    }

    fn run(&mut self, text: &str) -> String {
        let orders = self.orders(text).unwrap();
        self.reload();
        let obey = |order: &Order| {
            self.topology.obey(&order.instruction, &self.model);
            self.converge(false)
        };
        let done: Vec<_> = orders.iter().map(obey).filter(|it| !it.is_empty()).collect();
        done.join("; ")
    }

    fn state(&self, path: &str) -> State {
        self.topology.instances[path].state
    }
}

#[test]
fn instances_come_up_in_order_and_side_by_side_and_a_second_apply_does_nothing() {
    let mut site = Site::default();
    assert_eq!(
        site.apply(PLAIN, THREE),
        "deploy /app1 + deploy /app2 + deploy /front, deploy /app1/it + deploy /app2/it, start /app1/it + start /app2/it, deploy /front/lb, start /front/lb"
    );
    assert_eq!(site.apply(PLAIN, THREE), "");
}

#[test]
fn an_importer_is_updated_as_exporters_come_and_go_and_stops_with_the_last() {
    let mut site = Site::of(PLAIN, THREE);
    assert_eq!(site.run("stop all /app1"), "update /front/lb, stop /app1/it");
    let variables = site.topology.script_variables(&site.done[site.done.len() - 2]);
    let names = ["ROBOCONF_UPDATE_STATUS", "ROBOCONF_IMPORT_CHANGED_ip", "App_size", "App_0_name", "App_0_ip"];
    assert_eq!(names.map(|name| &*variables[name]), ["DEPLOYED_STOPPED", "at/app1", "1", "/app2/it", "at/app2"]);
    assert_eq!(site.run("undeploy all /app2"), "stop /front/lb, stop /app2/it, undeploy /app2/it, undeploy /app2");
    assert_eq!(site.state("/front/lb"), State::Unresolved);
    assert_eq!(site.run("change status of /app1/it to deployed and started"), "start /app1/it, start /front/lb");
    assert_eq!(
        site.run("deploy and start all instances of VM"),
        "deploy /app2, deploy /app2/it, start /app2/it, update /front/lb"
    );
}

#[test]
fn a_change_is_rolled_out_one_instance_at_a_time_and_no_further_than_a_failure() {
    let mut site = Site::of(PLAIN, THREE);
    let second = PLAIN.replace("= 1", "= 2");
    site.failing = "start /app1/it";
    assert_eq!(site.apply(&second, THREE), "update /front/lb, stop /app1/it, deploy /app1/it, start /app1/it");
    assert_eq!([site.state("/app2/it"), site.state("/front/lb")], [State::Started; 2]);
    site.failing = "";
    let rest = site.apply(&second, THREE);
    assert_eq!(
        rest,
        "start /app1/it, update /front/lb, update /front/lb, stop /app2/it, deploy /app2/it, start /app2/it, update /front/lb"
    );
}

#[test]
fn what_commands_made_outlasts_an_apply_and_what_the_files_drop_goes() {
    let mut site = Site::of(PLAIN, THREE);
    site.run("replicate /app1 as extra\ndeploy and start all /extra");
    let fewer = THREE.replace("name: app; count: 2;", "name: app1;");
    assert_eq!(site.apply(PLAIN, &fewer), "update /front/lb, stop /app2/it, undeploy /app2/it, undeploy /app2");
    site.topology.declare(&site.model, true);
    assert!(site.converge(true).ends_with("undeploy /extra"));
    assert_eq!(site.topology.instances.len(), 4);
}

#[test]
fn descendants_go_with_their_parent_and_wait_for_it() {
    let nested = "instance of VM {name: vm; instance of Db {name: db;} instance of App {name: app; instance of War {name: war;}}}";
    let mut site = Site::of(GRAPH, nested);
    assert_eq!(site.run("stop all /vm/db"), "stop /vm/app, stop /vm/db");
    assert_eq!([site.state("/vm/app"), site.state("/vm/app/war")], [State::Unresolved, State::WaitingForAncestor]);
    assert_eq!(site.run("deploy and start all /vm/db"), "start /vm/db, start /vm/app, start /vm/app/war");
    assert_eq!(site.run("delete /vm/app"), "");
    assert_eq!(site.run("undeploy all /vm/app"), "stop /vm/app, undeploy /vm/app");
    assert_eq!(Vec::from_iter(site.topology.instances.keys()), ["/vm", "/vm/db"]);
}

#[test]
fn exports_are_inherited_overridden_and_given_ports_as_roboconf_does() {
    let values = |declared: &str, given: &str| {
        let graph = format!(
            "VM {{installer: target; children: MySQL;}} MySQL {{installer: logger; exports: port = 3306;}} Db {{extends: MySQL; {declared}}}"
        );
        let site = Site::of(&graph, &format!("instance of VM {{name: vm; instance of Db {{name: my db; {given}}}}}"));
        Vec::from_iter(site.topology.instances["/vm/my db"].deployed.clone().unwrap().exports.into_values().rev())
            .join(" ")
    };
    assert_eq!(values("", ""), "3306 3306");
    assert_eq!(values("exports: port = 3307;", ""), "3307 3307");
    assert_eq!(values("exports: MySQL.port = 3307;", ""), "3307 3307");
    assert_eq!(values("exports: MySQL.port = 3307, Db.port = 3308;", ""), "3307 3308");
    assert_eq!(values("", "MySQL.port: \"a¦ b\";"), "a; b 3306");
    assert_eq!(values("", "port: $(ROBOCONF_CLEAN_REVERSED_INSTANCE_PATH);"), "my_db_vm my_db_vm");

    let site = Site::of(
        GRAPH,
        "instance of VM {name: vm; instance of App {name: a;} instance of App {name: b; port: 10001;} instance of App {name: c; port: 10001;}}",
    );
    assert_eq!(
        ["a", "b", "c"].map(|name| site.topology.instances[&format!("/vm/{name}")].ports["port"]),
        [10_003, 10_001, 10_002]
    );
}

#[test]
fn nothing_is_deployed_over_a_stop_that_failed_until_that_has_been_tried_again() {
    let mut site = Site::of(PLAIN, THREE);
    let second = PLAIN.replace("= 1", "= 2");
    site.failing = "stop /app1/it";
    assert_eq!(site.apply(&second, THREE), "update /front/lb, stop /app1/it");
    assert!(site.apply(&second, THREE).starts_with("stop /app1/it, deploy /app1/it, start /app1/it"));
}

#[test]
fn a_commands_file_has_variables_continued_lines_and_lines_that_are_passed_over() {
    let text = "Define n = app$(SMART_INDEX)\nREPLICATE /app1 \\\n   as $(n) # a comment\nassociate /$(n) with big\nrename /$(n) as the last\n\
                define none = app$(EXISTING_INDEX MIN > 2)\nstop all /$(none)\ndefine low = app$(EXISTING_INDEX MAX <2)\nstop all /$(low)\n\
                define in = it$(SMART_INDEX) under /app1\ncreate App as $(in) under /app1\nexecute inner.commands\ndelete all instances of Lb\n\
                define at = $(FORMATTED_TIME yyyy-MM-dd'T'HH:mm:ss.SSS)\nwrite $(at) $(MILLI_TIME) into %TMP%/a b\n\
                email a@example.org, b@example.org with Subject: Up with it\\n\\\n  one\\ntwo";
    let orders = Site::of(PLAIN, THREE).orders(text).unwrap();
    let expected = "REPLICATE /app1 as app3|associate /app3 with big|rename /app3 as the last|stop all /app1|create App as it1 under /app1|create VM as inner|delete all instances of Lb";
    assert_eq!(Vec::from_iter(orders[..7].iter().map(|it| &*it.text)).join("|"), expected);
    let file = ".pipeline/tmp/a b".into();
    let text = "2023-11-14T22:13:20.123 1700000000123".into();
    assert_eq!(orders[7].instruction, Instruction::Write { file, text, appends: false });
    let Instruction::Email(mail) = &orders[8].instruction else { panic!() };
    assert_eq!((mail.to.len(), &*mail.subject, &*mail.body), (2, "Up with it", "one\ntwo"));
}

#[test]
fn a_commands_file_is_checked_whole() {
    let text = "stop all /app1\ndefin a = 1\ncreate VM as $(a)\ncreate App as x\nreplicate /app1/it as y\nrename /app2 as z\nassociate /app2 with small\n\
                change status of /app2 to deployed_stopped\nwrite x into ../out\nappend x into /etc/passwd\nemail with hello\nexecute nothing\n\
                undeploy all /app1\ndeploy and start all /app1/it\nreplicate /app1 as app2\nstop all app1";
    insta::assert_snapshot!(Site::of(PLAIN, THREE).orders(text).unwrap_err().join("\n"), @r"
    2: `defin` is not a command
    3: `a` is not defined
    4: `App` cannot stand at the top
    5: `/app1/it` is not a root
    6: `/app2` is deployed
    7: there is no target `small`
    8: `/app2` is a host, which cannot be stopped
    9: `../out` is not a file inside the workspace
    10: `/etc/passwd` is not a file inside the workspace
    11: this mail has no recipient
    12: there is no commands file `nothing`
    14: `/app1/it` cannot come up before `/app1` has
    15: there is an instance `/app2` already
    16: there is no instance `app1`
    ");
    let circle = [("commands/a.commands", "execute b"), ("commands/b.commands", "execute a")];
    let findings = Model::read(&project(PLAIN, THREE, &circle), "", Default::default()).1;
    assert!(
        findings[0]
            .diagnostic
            .message
            .contains("circle: commands/b.commands > commands/a.commands > commands/b.commands")
    );
    sound(&project(
        PLAIN,
        THREE,
        &[("commands/a.commands", "create VM as new"), ("commands/b.commands", "delete /new")],
    ));
}

#[test]
fn others_see_only_what_the_descriptor_shows() {
    let about = "name=a\nversion=1.0\ngraph-entry-point=main.graph\ninstance-entry-point=main.instances\nexports-prefix=Shop\nexports=App.ip as at";
    let mut site = Site {
        model: sound(&project(PLAIN, THREE, &[("descriptor/application.properties", about)])),
        ..Site::default()
    };
    site.topology.declare(&site.model, false);
    site.converge(true);
    let mut other = Site::of(
        "VM {installer: target; children: A;} A {installer: logger; imports: external Shop.at;}",
        "instance of VM {name: vm; instance of A {name: a;}}",
    );
    assert_eq!(other.state("/vm/a"), State::Unresolved);
    let (tasks, _) = Executor::new(Topology::shown_by([&site.topology].into_iter()), true)
        .rehearse(std::mem::take(&mut other.topology));
    assert_eq!(
        Vec::from_iter(tasks[0].imports["Shop"].values().map(|it| format!("{it:?}"))),
        [r#"{"at": "at/app1"}"#, r#"{"at": "at/app2"}"#]
    );
}

/// Steps end in any order, fail, and are cut off. `running` is what is really so.
#[test]
fn whatever_has_gone_wrong_an_apply_ends_with_all_running_and_told_the_truth() {
    for seed in 0..60 {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut topology = Topology::default();
        let mut running = BTreeSet::<String>::new();
        for round in 0..6 {
            let is_last = round == 5;
            let mut count = |most| random.usize(1..=most);
            let hosts = [("Lb", "", count(2)), ("App", "instance of War {name: war;}", count(3)), ("Db", "", count(2))];
            let instances = hosts.map(|(it, inner, count)| {
                format!("instance of VM {{name: {it}; count: {count}; instance of {it} {{name: it; {inner}}}}}")
            });
            let model = sound(&project(&GRAPH.replace("= 1", &format!("= {}", count(2))), &instances.concat(), &[]));
            topology = serde_json::from_value(serde_json::to_value(&topology).unwrap()).unwrap();
            topology.recover();
            topology.declare(&model, false);
            topology.resolve(&model, &Setting::default()).unwrap();
            let mut executor = Executor::new(Offers::new(), true);
            let mut open = Vec::new();
            for step in 0.. {
                assert!(step < 500, "seed {seed} does not end");
                for task in executor.begin(&mut topology) {
                    let exporters = task.imports.values().flat_map(BTreeMap::keys);
                    assert!(
                        task.action != Action::Start || exporters.clone().all(|it| running.contains(it)),
                        "seed {seed}: {task}"
                    );
                    assert!(open.iter().all(|it: &Task| it.host != task.host));
                    running.retain(|it| task.action != Action::Stop || !it.starts_with(&task.path));
                    open.push(task);
                }
                if open.is_empty() || (!is_last && random.u8(..40) == 0) {
                    break;
                }
                let task = open.swap_remove(random.usize(..open.len()));
                let fails = !is_last && random.u8(..15) == 0;
                assert!(
                    task.action != Action::Start || fails || running.insert(task.path.clone()),
                    "seed {seed}: {task} twice"
                );
                executor.end(&mut topology, &task, if fails { Err("no") } else { Ok(()) });
            }
            if is_last {
                assert!(topology.instances.keys().eq(model.instances.keys()), "seed {seed}");
                assert!(
                    topology.instances.values().all(|it| it.state == State::Started && it.deployed == it.wanted),
                    "seed {seed}"
                );
                assert!(running.iter().eq(model.instances.keys().filter(|it| it[1..].contains('/'))), "seed {seed}");
                let apps = || running.iter().filter(|it| it.starts_with("/App") && it.ends_with("/it"));
                assert!(
                    topology
                        .instances
                        .values()
                        .filter(|it| it.component == "Lb")
                        .all(|it| it.told["App"].keys().eq(apps())),
                    "seed {seed}"
                );
            }
        }
    }
}
