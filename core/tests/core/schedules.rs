//! Crontab's meaning, on days whose clocks change too.

use chrono::DateTime;
use croner::parser::{CronParser, FixedTimeRule};
use pipeline_core::formats::crontab::Schedule;
use pipeline_core::time::Timestamp;

fn slots(expression: &str, zone: &str, after: &str, count: usize) -> Vec<String> {
    let schedule = Schedule::new(expression, zone).unwrap();
    let after = Timestamp(DateTime::parse_from_rfc3339(after).unwrap().timestamp_millis());
    schedule.upcoming(after).take(count).map(|slot| schedule.on_the_wall(slot)).collect()
}

#[test]
fn sunday_is_0_or_7_and_the_two_day_fields_are_joined_with_or() {
    let next = |expression, count| slots(expression, "UTC", "2026-11-01T12:00:00Z", count);
    for sunday in ["0 0 * * 0", "0 0 * * 7", "0 0 * * SUN", "@weekly"] {
        assert_eq!(next(sunday, 1), ["Sun 2026-11-08 00:00 UTC"]);
    }
    assert_eq!(next("@daily", 1), ["Mon 2026-11-02 00:00 UTC"]);
    assert_eq!(next("0 0 4 * fri", 2), ["Wed 2026-11-04 00:00 UTC", "Fri 2026-11-06 00:00 UTC"]);
    // A field that starts with a star narrows the other, as in Vixie cron.
    assert_eq!(next("0 0 */2 * fri", 1), ["Fri 2026-11-13 00:00 UTC"]);
}

#[test]
fn a_nightly_run_is_neither_lost_in_spring_nor_doubled_in_autumn() {
    let berlin = |expression, after| slots(expression, "Europe/Berlin", after, 2);
    assert_eq!(
        berlin("30 2 * * *", "2026-03-28T12:00:00Z"),
        ["Sun 2026-03-29 03:00 CEST", "Mon 2026-03-30 02:30 CEST"]
    );
    assert_eq!(berlin("30 2 * * *", "2026-10-24T12:00:00Z"), ["Sun 2026-10-25 02:30 CEST", "Mon 2026-10-26 02:30 CET"]);
    assert_eq!(berlin("30 * * * *", "2026-10-25T00:00:00Z"), ["Sun 2026-10-25 02:30 CEST", "Sun 2026-10-25 02:30 CET"]);
}

#[test]
fn a_faulty_schedule_says_what_is_wrong() {
    for (expression, zone, problem) in [
        ("0 0 2 * * *", "UTC", "does not have five fields"),
        ("0 24 * * *", "UTC", "`24` is not a valid hour"),
        ("*/0 * * * *", "UTC", "not a valid minute"),
        ("0 0 30 2 *", "UTC", "never comes"),
        ("@daily", "Europe/Berln", "is not a time zone"),
    ] {
        let found = Schedule::new(expression, zone).unwrap_err().problem;
        assert!(found.contains(problem), "{found}");
    }
}

#[test]
fn random_schedules_have_the_slots_that_croner_finds() {
    let mut random = fastrand::Rng::with_seed(5);
    let parser = CronParser::builder().fixed_time_rule(FixedTimeRule::NoWildcard).build();
    // Each with an instant some hours before its clocks change.
    let places = [
        ("UTC", 1_798_700_000),
        ("Europe/Berlin", 1_774_735_000),
        ("Europe/Berlin", 1_792_880_000),
        ("America/New_York", 1_772_940_000),
        ("America/New_York", 1_793_500_000),
    ];
    for _ in 0..400 {
        let fields = [(0, 59, 1), (0, 5, 1), (1, 28, 6), (1, 12, 8), (0, 7, 6)].map(|(first, last, stars)| {
            let from = random.u32(first..last);
            let to = random.u32(from + 1..=last);
            match random.u32(..4 + stars) {
                0 => to.to_string(),
                1 => format!("{from},{to}"),
                2 => format!("{from}-{to}"),
                // Where a step follows a range of times or a star of days, croner parts from crontab.
                3 if stars == 1 => format!("*/{}", random.u32(1..20)),
                3 => format!("{from}-{to}/{}", random.u32(1..4)),
                _ => "*".into(),
            }
        });
        let expression = fields.join(" ");
        let (zone, start) = random.choice(places).unwrap();
        let ours = Schedule::new(&expression, zone).unwrap();
        let theirs = parser.parse(&expression).unwrap();
        let zone: chrono_tz::Tz = zone.parse().unwrap();
        let mut time = DateTime::from_timestamp(start + random.i64(0..12_000), 0).unwrap().with_timezone(&zone);
        for _ in 0..8 {
            let next = theirs.find_next_occurrence(&time, false).unwrap();
            let found = ours.next_after(Timestamp(time.timestamp_millis()));
            assert_eq!(
                found,
                Some(Timestamp(next.timestamp_millis())),
                "`{expression}` after {time}: croner has {next}"
            );
            time = next;
        }
    }
}
