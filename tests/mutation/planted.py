"""Faults that were chosen, each of which the tests must catch."""

import re

from .tree import Edit, Tree

# Each has one or more of: a file, some code in it (with any white space), and what replaces that.
FAULTS = {
    "early-answer": [
        ("logging/replica/primary.c",
         "answered = mirror->acked_sequence;",
         "answered = owner->stream->last_sequence;"),
    ],
    "no-sync": [
        ("logging/wal/commit.c",
         "io_submit(commit->ring->io, &commit->sync);",
         "synced(&commit->sync, 0);"),
    ],
    "no-small-sync": [
        ("logging/wal/commit.c",
         "if (request->is_durable) {",
         "if (request->part_count == commit->block_count) {"),
        ("logging/wal/commit.c", ".is_durable = count == commit->block_count,", ""),
    ],
    "no-epoch-check": [
        ("nbdsrv/data/data_links.c", "|| is_current_owner(request))", "|| true)"),
    ],
    "early-free": [
        ("logging/wal/log.c",
         "has_room = add_waiting(log);",
         "ring_advance_tail(&log->ring); log->commit.frame.tail = log->ring.safe_tail = "
         "log->ring.tail; has_room = add_waiting(log);"),
    ],
    "no-release": [
        ("logging/wal/log.c",
         "commit_add_extent(&log->commit, release, stream->epoch);",
         "(void)release;"),
    ],
    "no-invalidation": [
        ("client/lease_table.c", "commons_forget(tenure->commons, tenure->volume, room);", ""),
    ],
    "stale-hint": [
        ("client/coop/coop_cache.c", "cache_forget(&commons->hints, volume, range);", ""),
    ],
    "early-flood": [
        ("client/volume.c", "volume->conf->mode.flush == FLUSH_DISK;", "true;"),
    ],
    "early-unpin": [
        ("logging/replica/parity.c", "if (needed_count == 0 ||", "if (needed_count < line->count ||"),
    ],
    "late-hint": [
        ("client/coop/fetch.c",
         "return fetch->grant_count != fetch->commons->volumes[fetch->volume].grant_count ||",
         "return"),
    ],
    "no-fence": [
        ("tests/sim/machine/ceph.c", "client->is_blocklisted |= client->id == id;", "continue;"),
    ],
    "endless-mandate": [
        ("nbdsrv/ha/election.c",
         "mandate_until_ms = election->job_since_ms + election->lease_ms;",
         "mandate_until_ms = IO_NEVER;"),
    ],
    "early-office": [
        ("nbdsrv/ha/election.c",
         "election->vacant_ms = end_of_seen_mandate(election);",
         "election->vacant_ms = 0;"),
    ],
    "no-old-leases": [
        ("nbdsrv/coordinator/coordinator.c",
         "last_grant_ms + lease_with_margin(state->lease_ms)",
         "last_grant_ms"),
    ],
    "stale-term": [
        ("nbdsrv/volume.c",
         "leases_refuse_all(&volume->leases); reads_forget(&volume->reads, RANGE_ALL);",
         "leases_refuse_all(&volume->leases);"),
    ],
    "no-write-back": [
        ("nbdsrv/store/backing_file.c", "} else if (file->is_device) {", "} else if (false) {"),
    ],
    "trusted-discard": [
        ("nbdsrv/store/zeroing.c",
         "zeroing->discarded_end = zeroing->step.end;",
         "zeroing->parts[0].start = zeroing->step.end;"),
    ],
    "no-direct-read": [
        ("nbdsrv/store/backing_file.c",
         "is_direct = task->zeroing.action == ZERO_READ;",
         "is_direct = false;"),
    ],
    "no-cached-read": [
        ("nbdsrv/store/backing_file.c", ".has_page_cache = true,", ""),
    ],
    "trim-as-zero": [
        ("nbdsrv/data/data_links.c", "op->kind = OP_TRIM;", "(void)0;"),
    ],
    "no-own-flush": [
        ("nbdsrv/store/error_isolation.c", "if (result == 0 && op->kind != OP_FLUSH) {", "if (false) {"),
    ],
    "wide-release": [
        ("logging/replica/destage.c",
         "run->op->offset, run->op->length, NULL};",
         "run->op->offset, run->op->length + (run->op->kind == OP_ZERO) * BLOCK_BYTES, NULL};"),
    ],
    "half-trim": [
        ("client/write.c", "result == 0 && part->length == request->op->length", "result == 0"),
    ],
    "early-trim": [
        ("client/write.c",
         "mode.flush == FLUSH_MEMORY && owner->complete_sequence < answered",
         "mode.flush == 99"),
    ],
    "any-blank-file": [
        ("nbdsrv/store/identity.c", "if (facts->is_blank)", "if (false)"),
    ],
    "any-mark": [
        ("nbdsrv/store/identity.c", "if (!check_mark(expected, facts, reason))", "if (false)"),
    ],
    "any-device": [
        ("nbdsrv/store/identity.c", "return !known->serial[0] ||", "return true ||"),
    ],
    "no-listening": [
        ("nbdsrv/coordinator/local_coordinator.c", "trust, has_state(shelf));", "trust, false);"),
    ],
    "no-objection": [
        ("cluster/session.c", "version >= PROTOCOL_OBJECTIONS", "version > PROTOCOL_VERSION"),
    ],
    "no-mark-epoch": [
        ("nbdsrv/store/store_verifier.c", "if (is_from_newer_state(guard, &facts->mark))", "if (false)"),
    ],
    "no-mark-dispute": [
        ("nbdsrv/coordinator/local_coordinator.c",
         "if (shelf->was_empty && guard->mark.volume_id",
         "if (false && guard->mark.volume_id"),
        ("nbdsrv/store/identity.c",
         "if (mark->cluster_id != expected->cluster_id)",
         "if (volume_id_fits(mark->volume_id, expected->conf->name)) return true; else if (true)"),
    ],
    "old-streams-kept": [
        ("nbdsrv/state/state_verifier.c", "if (is_old)", "if (false)"),
    ],
    "any-new-record": [
        ("nbdsrv/ha/ha_coordinator.c", "known_id && known_id != state->cluster_id", "false"),
    ],
    "stale-probe": [
        ("nbdsrv/store/store_monitor.c", "&& !monitor->is_overtaken", ""),
    ],
    "lease-from-answer": [
        ("cluster/session.c",
         "message->id + session->self->lease_ms;",
         "now_ms + session->self->lease_ms;"),
    ],
    "no-checksum-chain": [
        ("recovery/log_scan.c", "scanner->frame.previous_crc != crc", "false"),
    ],
    "reuse-while-read": [
        ("logging/wal/ring.c", "|| segment->reads > 0", ""),
    ],
    "repeat-destaged": [
        ("logging/replica/primary.c",
         "max_u64(owner->destage.sent_sequence, owner->exposed_sequence)",
         "owner->exposed_sequence"),
    ],
    "bypass-overtakes": [
        ("client/write.c",
         "if (!follows_unsettled_write(request, PHASE_UNACKED)) write_through",
         "write_through"),
    ],
    "supplied-twice": [
        ("logging/replica/primary.c",
         "return owner->roster.state == ROSTER_ACTIVE && wants_keeper(owner) &&",
         "return false &&"),
    ],
    "open-meets-close": [
        ("nbdsrv/coordinator/stream_table.c",
         "stream->is_changing && stream->next.state == ROSTER_CLOSED",
         "false"),
    ],
    "slow-save": [
        ("logging/replica/primary.c",
         "&& !owner->awaits_roster && now_ms >= owner->proposed_ms",
         "&& now_ms >= owner->asked_ms"),
        ("client/volume.c", "volume->owner->write_sequence == 0", "false"),
    ],
    "full-keeper-leaves": [
        ("logging/replica/keeper_links.c", "(!peer->is_full || peer == current)", "!peer->is_full"),
    ],
    "shared-link-waits": [
        ("nbdsrv/data/data_links.c", "return from->link->version >= PROTOCOL_OP_CREDIT;", "return false;"),
    ],
    "no-volume-share": [
        ("base/budget.c", "* 3 / 4;", ";"),
    ],
    "no-log-share": [
        ("logging/stream/credit.c", "if (stream->streams->has_several_volumes) room", "if (false) room"),
    ],
    "lost-credit": [
        ("cluster/op_calls.c", "if (!has_asked)", "if (false)"),
    ],
    "no-store-timeout": [
        ("nbdsrv/store/store.c", "time_out(job); }", ";}"),
    ],
    "timeout-loses-order": [
        ("nbdsrv/store/store.c",
         "job->op = &job->call;",
         "job->op = &job->call; job_leave(job); list_append(&job->store->all, &job->order_link); "
         "job->range = (struct range){0}; job->store->writer_count += op_changes_data(op);"),
    ],
}


def edits_of(name: str, tree: Tree) -> list[Edit]:
    edits = []
    if name not in FAULTS:
        raise SystemExit(f"there is no fault {name}; take one of: {' '.join(FAULTS)}")
    for path, old, new in FAULTS[name]:
        match = re.search(r"\s+".join(map(re.escape, old.split())), tree.read(path))
        if not match:
            raise SystemExit(f"{name}: {path} has no `{old}` any more")
        edits.append(Edit(path, match.start(), match.end(), new))
    return edits
