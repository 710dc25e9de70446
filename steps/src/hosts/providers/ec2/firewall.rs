//! A fleet's security groups: one for all its hosts, and one for each group with ports of its own.

use super::api::{Api, Call, Fault};
use super::{FLEET_TAG, ignoring, own_name, tagged};
use crate::error::{Error, Result};
use crate::hosts::providers::request::FleetRequest;

/// Returns, for each group of hosts, the ids of its security groups.
pub async fn open(api: &Api, request: &FleetRequest<'_>) -> Result<Vec<Vec<String>>> {
    let recipe = &request.record.recipe;
    // A group's name is unique only within one network.
    let network = match &recipe.subnet {
        Some(subnet) => {
            api.call(&Call::new("DescribeSubnets").with("SubnetId.1", subnet)).await?.text("subnetSet/item/vpcId")
        }
        None => {
            api.call(&Call::new("DescribeVpcs").filtered(&[("is-default", "true")])).await?.text("vpcSet/item/vpcId")
        }
    };
    let mut shared = Vec::new();
    for given in &recipe.security_groups {
        let filters = [(if given.starts_with("sg-") { "group-id" } else { "group-name" }, given.as_str())];
        let filters: Vec<_> =
            filters.into_iter().chain(network.as_deref().map(|network| ("vpc-id", network))).collect();
        shared.push(
            ids(api, &filters)
                .await?
                .pop()
                .ok_or_else(|| Error::Failed(format!("there is no security group `{given}`")))?,
        );
    }

    let own =
        create(api, request, &own_name(request), network.as_deref(), &[&[22], &recipe.ports[..]].concat()).await?;
    let among_themselves =
        rule(&own).with("IpPermissions.1.IpProtocol", "-1").with("IpPermissions.1.Groups.1.GroupId", &own);
    authorize(api, &among_themselves).await?;
    shared.push(own);

    let mut all = Vec::new();
    for (group, number) in recipe.hosts.iter().zip(1..) {
        let mut ids = shared.clone();
        if !group.ports.is_empty() {
            ids.push(
                create(api, request, &format!("{}-{number}", own_name(request)), network.as_deref(), &group.ports)
                    .await?,
            );
        }
        all.push(ids);
    }
    Ok(all)
}

async fn ids(api: &Api, filters: &[(&str, &str)]) -> Result<Vec<String>> {
    let found = api.list(Call::new("DescribeSecurityGroups").filtered(filters), "securityGroupInfo/item", |group| {
        group.text("groupId")
    });
    Ok(found.await?.into_iter().flatten().collect())
}

async fn create(
    api: &Api,
    request: &FleetRequest<'_>,
    name: &str,
    network: Option<&str>,
    ports: &[u16],
) -> Result<String> {
    let call = Call::new("CreateSecurityGroup")
        .with("GroupName", name)
        .with("GroupDescription", "Made by pipeline")
        .with_each("VpcId", network);
    let id = match api.call(&tagged(call, request, &["security-group"], None)).await {
        Err(fault) if fault.is(".Duplicate") => ids(api, &[("group-name", name)]).await?.pop(),
        made => made?.text("groupId"),
    };
    let id = id.ok_or_else(|| Error::Failed(format!("EC2 did not name the security group {name}")))?;
    let (v6, v4): (Vec<_>, Vec<_>) = request.record.recipe.allow_from.iter().partition(|range| range.contains(':'));
    for port in ports.iter().filter(|_| !v4.is_empty() || !v6.is_empty()) {
        let call = rule(&id)
            .with("IpPermissions.1.IpProtocol", "tcp")
            .with("IpPermissions.1.FromPort", port)
            .with("IpPermissions.1.ToPort", port);
        authorize(
            api,
            &call
                .with_each("IpPermissions.1.IpRanges.#.CidrIp", &v4)
                .with_each("IpPermissions.1.Ipv6Ranges.#.CidrIpv6", &v6),
        )
        .await?;
    }
    Ok(id)
}

fn rule(group: &str) -> Call {
    Call::new("AuthorizeSecurityGroupIngress").with("GroupId", group)
}

/// A group that was just made may not be known everywhere yet.
async fn authorize(api: &Api, call: &Call) -> Result {
    ignoring(
        ".Duplicate",
        api.call_while(call, |fault| fault.code.is_none() || fault.is("InvalidGroup.NotFound")).await,
    )
}

pub async fn remove(api: &Api, request: &FleetRequest<'_>) -> Result {
    // An instance's network interface lingers for a while after it.
    let is_passing = |fault: &Fault| fault.code.is_none() || fault.is("DependencyViolation");
    for id in ids(api, &[(&format!("tag:{FLEET_TAG}"), &request.fleet.id)]).await? {
        ignoring(".NotFound", api.call_while(&Call::new("DeleteSecurityGroup").with("GroupId", id), is_passing).await)?;
    }
    Ok(())
}
