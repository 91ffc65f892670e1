"""Faults that were chosen, each of which the tests must catch."""

import re

from .tree import Edit, Tree

# Each has one or more of: a file, some code in it (with any white space), and what replaces that.
FAULTS = {
    "early-ack": [
        ("logging/replica/primary.c",
         "acknowledged = replicator->acked_sequence;",
         "acknowledged = primary->stream->last_sequence;"),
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
        ("nbdsrv/data/data_links.c", "|| is_current_primary(request))", "|| true)"),
    ],
    "early-free": [
        ("logging/wal/log.c",
         "has_room = add_waiting(log);",
         "ring_advance_tail(&log->ring); log->commit.frame.tail = log->ring.safe_tail = "
         "log->ring.tail; has_room = add_waiting(log);"),
    ],
    "no-clean-record": [
        ("logging/stream/stream.c",
         "commit_add_extent(commit, clean, stream->replica_id);",
         "(void)clean;"),
    ],
    "no-invalidation": [
        ("client/lease_table.c", "coop_cache_forget(leases->coop, leases->volume, room);", ""),
    ],
    "stale-hint": [
        ("client/coop/coop_cache.c", "cache_forget(&coop->hints, volume, range);", ""),
    ],
    "early-bypass": [
        ("client/request.c", "volume->conf->mode.flush == FLUSH_DISK;", "true;"),
    ],
    "early-unpin": [
        ("logging/replica/parity.c",
         "if (needed_count == 0 ||",
         "if (needed_count < stripe->count ||"),
    ],
    "late-hint": [
        ("client/coop/fetch.c",
         "return fetch->grant_count != fetch->coop->volumes.all[fetch->volume].grant_count ||",
         "return"),
    ],
    "no-fence": [
        ("tests/sim/machine/ceph.c", "client->is_blocklisted |= client->id == id;", "continue;"),
    ],
    "endless-leader-lease": [
        ("nbdsrv/ha/election.c",
         "leader_lease_until_ms = election->job_since_ms + election->lease_ms;",
         "leader_lease_until_ms = IO_NEVER;"),
    ],
    "early-leader": [
        ("nbdsrv/ha/election.c",
         "election->old_lease_end_ms = end_of_seen_leader_lease(election);",
         "election->old_lease_end_ms = 0;"),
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
        ("nbdsrv/store/error_isolation.c",
         "if (result == 0 && op->kind != OP_FLUSH) {",
         "if (false) {"),
    ],
    "wide-clean-record": [
        ("logging/replica/writeback.c",
         "run->op->length,",
         "run->op->length + (run->op->kind == OP_ZERO) * BLOCK_BYTES,"),
    ],
    "half-trim": [
        ("client/write.c", "result == 0 && part->length == request->op->length", "result == 0"),
    ],
    "early-trim": [
        ("client/write.c",
         "mode.flush == FLUSH_MEMORY && primary->sequences.complete < acknowledged",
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
        ("nbdsrv/coordinator/local_coordinator.c", "trust, has_state(local));", "trust, false);"),
    ],
    "no-objection": [
        ("cluster/session.c", "link_knows(session->control->link, MESSAGE_OBJECTION)", "false"),
    ],
    "no-mark-counter": [
        ("nbdsrv/store/store_verifier.c",
         "if (is_from_newer_state(verifier, &facts->mark))",
         "if (false)"),
    ],
    "no-mark-dispute": [
        ("nbdsrv/coordinator/local_coordinator.c",
         "if (local->was_empty && verifier->mark.volume_id",
         "if (false && verifier->mark.volume_id"),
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
    "lease-from-reply": [
        ("cluster/session.c",
         "message->sent_ms + session->self->lease_ms;",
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
         "max_u64(primary->writeback.destage.sent_sequence, primary->in_doubt_sequence)",
         "primary->in_doubt_sequence"),
    ],
    "bypass-overtakes": [
        ("client/write.c",
         "if (!follows_unsettled_write(request, PHASE_UNACKED)) write_through",
         "write_through"),
    ],
    "repaired-twice": [
        ("logging/replica/primary.c",
         "return primary->replica_set.state == REPLICA_SET_ACTIVE && wants_keeper(primary) &&",
         "return false &&"),
    ],
    "open-meets-close": [
        ("nbdsrv/coordinator/stream_table.c",
         "open_stream_is_changing(stream) && stream->next.state == REPLICA_SET_CLOSED",
         "false"),
    ],
    "slow-save": [
        ("logging/replica/keeper_selection.c", "!is_change_pending &&", ""),
        ("logging/replica/keeper_selection.c", "selection->proposed_ms = now_ms;", "(void)now_ms;"),
        ("logging/replica/primary.c",
         "keeper_selection_propose(&primary->keeper_selection, best);",
         "keeper_selection_propose(&primary->keeper_selection, best); "
         "primary->keeper_selection.proposed_ms = io_now_ms(io_of(primary));"),
        ("client/volume_events.c", "volume->primary->sequences.written == 0", "false"),
    ],
    "full-keeper-leaves": [
        ("logging/replica/keeper_links.c",
         "(!keeper->is_full || keeper == current)",
         "!keeper->is_full"),
    ],
    "shared-link-waits": [
        ("nbdsrv/data/data_links.c",
         "return link_knows(from->link, MESSAGE_CREDIT);",
         "return false;"),
    ],
    "no-volume-share": [
        ("base/budget.c", "* 3 / 4;", ";"),
    ],
    "no-log-share": [
        ("logging/stream/credit.c", "if (account->pool->has_several_volumes)", "if (false)"),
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
    "no-map-check": [
        ("client/cache/disk/validator.c",
         "cache_contents_forget_in(contents, chunk, region);", ";"),
    ],
    "mark-after-data": [
        ("nbdsrv/store/store.c", "queue = &store->unmarked;", ";"),
    ],
    "no-cache-checksum": [
        ("client/cache/disk/reader.c",
         "cache_block_checksum(&identity, data) != call->checksums[at]", "false"),
    ],
    "no-cache-identity": [
        ("client/cache/disk/format.c", "head, sizeof head), data", "head, 0), data"),
        ("client/cache/disk/format.c",
         "!= nonce) return CACHE_SUMMARY_OTHER;", "== 0) return CACHE_SUMMARY_OTHER;"),
    ],
    "grant-keeps-chunk": [
        ("client/cache/disk/validator.c",
         "cache_chunk_set(chunk, CHUNK_UNCHECKED, chunk->generation);", ";"),
    ],
    "write-keeps-block": [
        ("client/cache/disk/disk_volume.c", "cache_contents_remove(contents, slot);", ""),
    ],
    "dirty-while-loading": [
        ("client/cache/disk/disk_volume.c", "forget_dirty(volume);", ";"),
    ],
    "peer-skips-mark": [
        ("client/cache/disk/reader.c", "chunk->generation <= read->newest_mark", "false"),
    ],
    "settle-unflushed": [
        ("nbdsrv/coordinator/changes/generations.c", "store->backing->is_durable ||", "true ||"),
    ],
    "no-map-term": [
        ("nbdsrv/coordinator/changes/change_map.c",
         "header->term != origin->previous_term ||", ""),
    ],
    "old-writer-unfenced": [
        ("nbdsrv/coordinator/writer/one_writer.c",
         "record->formers[record->former_count++] =", "record->formers[record->former_count] ="),
    ],
    "grant-unsaved-writer": [
        ("nbdsrv/coordinator/writer/one_writer.c",
         "return one->saved_change >= one->writer_change;", "return one != NULL;"),
    ],
    "recall-keeps-permission": [
        ("client/write_permission.c",
         "permission->is_granted &= !message->permission_recall.is_forced;", ""),
    ],
    "release-with-users": [
        ("nbd/export_users.c", "users->export->connection_count > 0 ||", ""),
    ],
    "restart-is-reboot": [
        ("nbdsrv/coordinator/members.c",
         "member->boot_id = hello->boot_id;", "member->boot_id = hello->incarnation;"),
    ],
    "no-map-history": [
        ("nbdsrv/coordinator/changes/change_map.c",
         "return query->map_id == map->header.id &&", "return false &&"),
    ],
    "limit-skips-reads": [
        ("nbd/request.c", "kind == OP_READ || kind == OP_WRITE ?", "kind == OP_WRITE ?"),
    ],
    "limit-not-reloaded": [
        ("conf/reload.c", "old->limits = next->limits;", ""),
    ],
    "limit-outlives-client": [
        ("nbd/transmit.c",
         "connection->is_held_back = true; connection->throttled_ms", "connection->throttled_ms"),
    ],
    "limit-drops-backlog": [
        ("nbd/server.c", "!server->shutting_down && may_have_backlog(connection);",
         "false && may_have_backlog(connection);"),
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
