use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::join_all;
use pipeline_core::access::{Rights, Role};
use pipeline_core::api::{SecretInfo, Token, User};
use pipeline_core::definition::Labels;
use pipeline_core::fleet::{Fleet, FleetState};
use pipeline_core::ids::Digest;
use pipeline_core::protocol::{Claim, Runner};
use pipeline_core::reports::{Check, StepReport};
use pipeline_core::run::{Artifact, Event, Outcome, Products, RunRecord, Status};
use pipeline_core::time::Timestamp;
use pipeline_server::runs::{self, attempts};
use pipeline_server::work_for;
use pipeline_store::{
    AttemptRecord, Ending, Error, Holder, LogChunk, LoginKind, LoginRecord, NewRun, OpenError, Sealed, SecretRecord,
    StageId, Store, Topic,
};

use crate::harness::{Database, execute};

crate::on_both_databases!(
    a_run_is_read_back_whole_after_a_restart,
    runs_made_at_once_get_numbers_in_a_row,
    a_stage_goes_to_one_of_many_claimants,
    the_queue_matches_labels_and_serves_the_oldest_first,
    a_transaction_that_is_dropped_leaves_no_trace,
    what_one_server_remembers_yields_to_what_another_wrote,
    a_lost_lease_can_write_nothing,
    log_chunks_join_only_end_to_end,
    a_runner_that_has_left_stays_gone_until_its_next_session,
    tokens_and_one_time_links_are_kept_by_digest,
    a_users_logins_end_with_a_new_password_or_with_the_user,
    secrets_are_replaced_within_their_scope_only,
    a_fleets_name_means_the_runs_own_before_the_kept_one,
    the_first_shared_file_and_the_last_report_stay,
    a_database_from_a_newer_version_is_refused,
);

/// Past what 32 bits hold, as real times are.
const NOW: Timestamp = Timestamp(1_800_000_000_000);
const CHAIN: &str = "stages: { a: { run: x, artifacts: { app: x } }, b: { run: x, needs: a } }";

async fn new_run(store: &Store, yaml: &str, now: Timestamp) -> RunRecord {
    let definition = pipeline_core::language::parse("shop.yml", "shop", yaml.as_bytes()).unwrap();
    let mut tx = store.write().await.unwrap();
    let pipeline = tx.put_pipeline(&definition, None, now, now).await.unwrap();
    let new = NewRun {
        number: tx.next_run_number(&pipeline).await.unwrap(),
        definition: pipeline.definition,
        pin: None,
        params: [("WHO".into(), "'; DROP TABLE runs; -- é".into())].into(),
        triggered_by: "admin".into(),
        ..NewRun::default()
    };
    let run = runs::create(&mut tx, &pipeline, new, now).await.unwrap();
    tx.commit().await.unwrap();
    run
}

fn runner(name: &str) -> Runner {
    Runner { id: Digest::of(name), name: name.into(), labels: Labels::new(), slots: 1 }
}

/// The runner's name also stands for its session.
async fn claim(store: &Store, name: &str) -> Option<(AttemptRecord, Holder)> {
    let queued = work_for(&mut store.read().await.unwrap(), &Labels::new(), 1).await.unwrap().pop()?;
    let claim = Claim { runner: runner(name), number: 0, resent: false, free: 1, keeps_artifacts: false, revision: 1 };
    let mut tx = store.write().await.unwrap();
    let attempt = attempts::start(&mut tx, &queued, Digest::of(name), &claim, NOW, NOW).await.unwrap();
    tx.commit().await.unwrap();
    attempt.map(|attempt| (attempt.clone(), Holder { attempt: attempt.id, session: Digest::of(name) }))
}

async fn end(store: &Store, attempt: &AttemptRecord, outcome: Outcome) {
    let mut tx = store.write().await.unwrap();
    attempts::end(&mut tx, attempt, Ending { outcome, exit_code: Some(-1), log_tail: "é\n".into(), work: None }, NOW)
        .await
        .unwrap();
    tx.commit().await.unwrap();
}

async fn statuses(store: &Store, run: &RunRecord) -> Vec<Status> {
    store.read().await.unwrap().run_by_id(run.id).await.unwrap().state.stages.iter().map(|stage| stage.status).collect()
}

async fn a_run_is_read_back_whole_after_a_restart(database: &Database) {
    let store = database.open().await;
    let run = new_run(&store, CHAIN, NOW).await;
    let artifacts = vec![Artifact { name: "app".into(), digest: Digest::of("app"), size: 1 << 40 }];
    let products = Products { artifacts, outputs: [("V".into(), "1.20".into())].into() };
    end(&store, &claim(&store, "one").await.unwrap().0, Outcome::Passed(products.clone())).await;
    let remembered = store.read().await.unwrap().run_by_id(run.id).await.unwrap();
    store.close().await;

    let store = database.open().await;
    let stored = store.read().await.unwrap().run(&"shop/1".parse().unwrap()).await.unwrap().unwrap();
    assert_eq!((&stored.state, &stored.plan.definition), (&remembered.state, &run.plan.definition));
    assert_eq!((&stored.state.stages[0].products, &stored.identity.params), (&products, &run.identity.params));

    end(&store, &claim(&store, "one").await.unwrap().0, Outcome::Failed("a NUL \0 here".into())).await;
    let attempts = store.read().await.unwrap().attempts(run.id).await.unwrap();
    assert_eq!((attempts[1].reason.as_deref(), attempts[1].exit_code), (Some("a NUL \u{fffd} here"), Some(-1)));
}

async fn runs_made_at_once_get_numbers_in_a_row(database: &Database) {
    let store = database.open().await;
    join_all((0..12).map(|_| new_run(&store, CHAIN, NOW))).await;
    let mut db = store.read().await.unwrap();
    let pipeline = db.pipeline("shop").await.unwrap().unwrap();
    let numbers = |runs: Vec<RunRecord>| runs.iter().map(|run| run.identity.name.number).collect::<Vec<_>>();
    assert_eq!(numbers(db.runs(&pipeline, None, 99).await.unwrap()), (1..=12).rev().collect::<Vec<_>>());
    assert_eq!(numbers(db.runs(&pipeline, Some(5), 2).await.unwrap()), [4, 3]);
}

async fn a_stage_goes_to_one_of_many_claimants(database: &Database) {
    let stores = [database.open().await, database.open().await];
    let run = new_run(&stores[0], CHAIN, NOW).await;
    let names: Vec<String> = (0..10).map(|number| format!("runner-{number}")).collect();
    let claims = join_all(names.iter().zip(stores.iter().cycle()).map(|(name, store)| claim(store, name))).await;
    assert_eq!(claims.iter().flatten().count(), 1);
    assert_eq!(stores[1].read().await.unwrap().attempts(run.id).await.unwrap().len(), 1);
}

async fn the_queue_matches_labels_and_serves_the_oldest_first(database: &Database) {
    let store = database.open().await;
    let yaml = "stages: { any: { run: x }, both: { run: x, runs_on: [a, b] }, one: { run: x, runs_on: a } }";
    let late = new_run(&store, yaml, NOW).await.id;
    let early = new_run(&store, yaml, NOW - Duration::from_secs(1)).await.id;
    let work = work_for(&mut store.read().await.unwrap(), &["a".into(), "c".into()].into(), 3).await.unwrap();
    assert_eq!(
        work.iter().map(|queued| (queued.run, queued.stage)).collect::<Vec<_>>(),
        [(early, 0), (early, 2), (late, 0)]
    );
}

async fn a_transaction_that_is_dropped_leaves_no_trace(database: &Database) {
    let store = database.open().await;
    let run = new_run(&store, CHAIN, NOW).await;
    let mut news = store.subscribe(Topic::Run(run.id));
    let mut tx = store.write().await.unwrap();
    runs::apply(&mut tx, run.id, Event::Cancel { by: "admin".into(), force: false }, NOW).await.unwrap();
    drop(tx);
    assert_eq!(statuses(&store, &run).await, [Status::Queued, Status::Waiting]);
    assert!(news.next().now_or_never().is_none());
    claim(&store, "one").await.unwrap();
    assert!(news.next().now_or_never().is_some());
}

async fn what_one_server_remembers_yields_to_what_another_wrote(database: &Database) {
    let here = database.open().await;
    let there = database.open().await;
    let run = new_run(&here, CHAIN, NOW).await;
    let (attempt, _) = claim(&there, "one").await.unwrap();
    assert_eq!(statuses(&here, &run).await, [Status::Running, Status::Waiting]);
    end(&here, &attempt, Outcome::Passed(Products::default())).await;
    assert_eq!(statuses(&there, &run).await, [Status::Passed, Status::Queued]);
}

async fn a_lost_lease_can_write_nothing(database: &Database) {
    let store = database.open().await;
    let run = new_run(&store, CHAIN, NOW).await;
    let (seen_before, holder) = claim(&store, "one").await.unwrap();
    let mut tx = store.write().await.unwrap();
    assert!(matches!(tx.hold(Holder { session: Digest::of("two"), ..holder }, NOW).await, Err(Error::LeaseLost)));
    let renewed = tx.hold(holder, NOW + Duration::from_secs(1)).await.unwrap();
    assert!(
        !attempts::give_up(&mut tx, &seen_before, "silent".into(), NOW).await.unwrap(),
        "a renewal wins over a sweep that read before it"
    );
    assert!(attempts::give_up(&mut tx, &renewed, "silent".into(), NOW).await.unwrap());
    assert!(matches!(tx.hold(holder, NOW).await, Err(Error::LeaseLost)));
    assert!(!tx.append_log_chunk(holder, &(0..5), None).await.unwrap());
    tx.commit().await.unwrap();
    assert_eq!(statuses(&store, &run).await, [Status::Queued, Status::Waiting]);
    assert_eq!(claim(&store, "two").await.unwrap().0.number, 2);
}

async fn log_chunks_join_only_end_to_end(database: &Database) {
    let store = database.open().await;
    new_run(&store, CHAIN, NOW).await;
    let (attempt, holder) = claim(&store, "one").await.unwrap();
    let mut tx = store.write().await.unwrap();
    for (chunk, fits) in [(0..5, true), (0..5, false), (6..9, false), (5..9, true), (9..1 << 33, true)] {
        assert_eq!(tx.append_log_chunk(holder, &chunk, None).await.unwrap(), fits, "{chunk:?}");
    }
    let blob = |range, compressed_size| LogChunk { range, text: None, compressed_size };
    assert_eq!(tx.log_chunks(attempt.id, 5, 9).await.unwrap(), [blob(5..9, None), blob(9..1 << 33, None)]);
    assert!(tx.merge_log_chunks(attempt.id, &(0..9), 4).await.unwrap());
    assert_eq!(tx.log_chunks(attempt.id, 5, 9).await.unwrap(), [blob(0..9, Some(4)), blob(9..1 << 33, None)]);
    assert!(!tx.merge_log_chunks(attempt.id, &(0..20), 4).await.unwrap());
}

async fn a_runner_that_has_left_stays_gone_until_its_next_session(database: &Database) {
    let store = database.open().await;
    let mut tx = store.write().await.unwrap();
    for (session, asks, takes_work) in
        [("first", true, true), ("first", false, false), ("first", true, false), ("second", true, true)]
    {
        assert_eq!(tx.runner_called(&runner("one"), Digest::of(session), asks, NOW).await.unwrap().asking, takes_work);
    }
    assert_eq!(tx.runners().await.unwrap().len(), 1);
    tx.forget_runners(NOW + Duration::from_secs(1)).await.unwrap();
    assert!(tx.runners().await.unwrap().is_empty());
}

async fn tokens_and_one_time_links_are_kept_by_digest(database: &Database) {
    let store = database.open().await;
    let mut tx = store.write().await.unwrap();
    let rights = Rights::everywhere(Role::Viewer);
    let token =
        Token { id: 0, name: "wall".into(), rights, created_by: "admin".into(), created_at: NOW, expires_at: None };
    let id = tx.add_token(Digest::of("token"), &token).await.unwrap().id;
    assert_eq!(tx.token(Digest::of("token")).await.unwrap().unwrap().rights, token.rights);
    tx.remove_token(id).await.unwrap();
    assert!(tx.token(Digest::of("token")).await.unwrap().is_none());

    let code = Digest::of("code");
    let login = LoginRecord::Token(Digest::of("token"));
    let end = NOW + Duration::from_secs(1);
    tx.add_login(code, LoginKind::Link, login, end).await.unwrap();
    assert_eq!(tx.open_login(code, NOW).await.unwrap(), None);
    assert_eq!(tx.take_login(code, LoginKind::Link, end).await.unwrap(), None);
    assert_eq!(tx.take_login(code, LoginKind::Link, NOW).await.unwrap(), Some(login));
    assert_eq!(tx.take_login(code, LoginKind::Link, NOW).await.unwrap(), None);
}

async fn a_users_logins_end_with_a_new_password_or_with_the_user(database: &Database) {
    let store = database.open().await;
    let mut tx = store.write().await.unwrap();
    let user = User { name: "dev".into(), rights: Rights::default(), oidc: false, created_at: NOW };
    assert!(
        tx.add_user(&user, &"hash".into(), None).await.unwrap()
            && !tx.add_user(&user, &"other".into(), None).await.unwrap()
    );
    let id = tx.lock_user("dev").await.unwrap().unwrap().id;
    tx.set_rights(id, &Rights::everywhere(Role::Admin)).await.unwrap();
    assert!(tx.users().await.unwrap()[0].about.rights.has(Role::Admin));
    for is_removed in [false, true] {
        tx.add_login(Digest::of("login"), LoginKind::Open, LoginRecord::User(id), NOW + Duration::from_secs(1))
            .await
            .unwrap();
        assert_eq!(tx.open_login(Digest::of("login"), NOW).await.unwrap(), Some(LoginRecord::User(id)));
        if is_removed { tx.remove_user(id).await } else { tx.set_password(id, &"new".into()).await }.unwrap();
        assert_eq!(tx.open_login(Digest::of("login"), NOW).await.unwrap(), None);
    }
}

async fn secrets_are_replaced_within_their_scope_only(database: &Database) {
    let store = database.open().await;
    let mut tx = store.write().await.unwrap();
    for (scope, text) in [("pipeline a", "old"), ("pipeline b", "other"), ("pipeline a", "new")] {
        let info = SecretInfo { name: "KEY".into(), set_by: "admin".into(), set_at: NOW };
        let sealed = Sealed { key_id: "1".into(), text: text.into() };
        tx.put_secret(&SecretRecord { scope: scope.into(), info, sealed }).await.unwrap();
    }
    assert_eq!(tx.remove_secret("pipeline a", "KEY").await.unwrap().unwrap().sealed.text, "new");
    assert_eq!(tx.all_secrets().await.unwrap().iter().map(|secret| &secret.sealed.text).collect::<Vec<_>>(), ["other"]);
}

async fn a_fleets_name_means_the_runs_own_before_the_kept_one(database: &Database) {
    let store = database.open().await;
    let [first, second] = [new_run(&store, CHAIN, NOW).await.id, new_run(&store, CHAIN, NOW).await.id];
    let fleet = |id: &str, kept| {
        let name = "trial".into();
        let provider = "exec".into();
        Fleet { id: id.into(), name, provider, state: FleetState::Creating, kept, expires_at: None, hosts: Vec::new() }
    };
    let mut tx = store.write().await.unwrap();
    for (id, kept, run, is_added) in
        [("own", false, second, true), ("kept", true, first, true), ("late", true, second, false)]
    {
        assert_eq!(tx.add_fleet("shop", &fleet(id, kept), StageId { run, stage: 0 }).await.unwrap(), is_added);
    }
    for (run, id) in [(first, "kept"), (second, "own")] {
        assert_eq!(tx.fleet_named("shop", run, "trial").await.unwrap().unwrap().fleet.id, id);
    }
    tx.update_fleet(&fleet("kept", true), StageId { run: second, stage: 1 }).await.unwrap();
    tx.count_cleanup("kept", NOW).await.unwrap();
    tx.remove_fleet("own").await.unwrap();
    let kept = tx.lock_fleet("kept").await.unwrap().unwrap();
    assert_eq!(
        (kept.origin_run.number, kept.holder_run.number, kept.holder_status, kept.cleanups),
        (1, 2, Status::Waiting, 1)
    );
    assert_eq!(tx.fleets().await.unwrap().len(), 1);
}

async fn the_first_shared_file_and_the_last_report_stay(database: &Database) {
    let store = database.open().await;
    new_run(&store, CHAIN, NOW).await;
    let (attempt, _) = claim(&store, "one").await.unwrap();
    let report = |files| StepReport::Check(Check { files, ..Check::default() });
    let mut tx = store.write().await.unwrap();
    for size in [1, 2] {
        tx.offer_shared_file(attempt.run, Digest::of("key"), Digest::of("bytes"), size).await.unwrap();
        tx.put_report(&attempt, 0, &report(size as usize)).await.unwrap();
    }
    assert_eq!(tx.shared_file(attempt.run, Digest::of("key")).await.unwrap().unwrap().size, 1);
    assert_eq!(tx.reports(attempt.id).await.unwrap(), [report(2)]);
}

async fn a_database_from_a_newer_version_is_refused(database: &Database) {
    database.open().await.close().await;
    let later = "INSERT INTO _sqlx_migrations (version, description, success, checksum, execution_time)
                 SELECT 9999, description, success, checksum, 0 FROM _sqlx_migrations WHERE version = 1";
    execute(&database.url, later.into()).await;
    assert!(matches!(Store::open(&database.url).await, Err(OpenError::Newer)));
}
