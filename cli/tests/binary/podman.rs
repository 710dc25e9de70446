//! Hosts and stages on a real Podman, through its Docker API.

use crate::harness::{Containers, HOST_IMAGE, Server, assert_has, is_started};

#[test]
fn hosts_on_podman_are_destroyed_and_a_stage_runs_in_its_container() {
    if !is_started("PIPELINE_TEST_PODMAN") {
        return;
    }
    let socket = std::env::var("PIPELINE_TEST_PODMAN").unwrap();
    let server = Server::start();
    let fleet = Containers::new();
    server.shell(&format!("docker save {HOST_IMAGE} | docker -H {socket} load"));
    let _runner = server.start_runner(server.runner_command("one", &[]).env("DOCKER_HOST", &socket));
    server.add(&fleet.fill(
        "
stages:
  provision: { steps: [provision: { fleet: FLEET, provider: docker, image: 'IMAGE', hosts: [{}] }, hold made] }
  inside: { image: 'IMAGE', run: 'echo in $container' }
  teardown: { needs: provision, when: always, steps: [destroy: { fleet: FLEET }] }",
    ));
    let hosts = || server.shell(&format!("docker -H {socket} ps -aq --filter label=pipeline.fleet")).lines().count();
    server.cli("trigger shop").success();
    server.reached("made", 1);
    assert_eq!(hosts(), 1);
    server.release("made");
    assert_eq!(server.outcome("shop/1"), "passed passed passed = passed", "{}", server.log("shop/1", "inside"));
    assert_has(&server.log("shop/1", "inside"), "\nin podman\n");
    assert_eq!(hosts(), 0);
}
