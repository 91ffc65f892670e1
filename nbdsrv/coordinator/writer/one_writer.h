/*
 * Decides which host may write a volume that has `writers = "one"`. docs/internals/one-writer.md
 * describes the protocol. The server's own NBD clients count as one host, which is member 0.
 *
 * The record changes at once, but a new writer gets its permission only when the record is saved.
 */
#pragma once

#include "nbd/export_users.h"
#include "nbdsrv/coordinator/leases.h"
#include "nbdsrv/coordinator/writer/writer_record.h"

/* Takes the host, the volume, and the host again. */
#define FENCED_ADVICE                                                                              \
    "%s is fenced, as another host took over while it was away; stop what used the volume there, " \
    "and run `deferctl volume unfence %s %s`, or reboot it"

struct permission_request {
    bool is_waiting;
    enum permission_aim aim;
    bool precedes_recall; /* it was waiting when the recall in flight was sent */
};

struct one_writer {
    /* Set by the user. */
    struct io_task *save; /* starts a save of the coordinator's state */

    /* For the user to read. */
    bool is_enforced;
    struct writer_record record;

    const struct conf_volume *conf;
    struct leases *leases;
    struct export_users own_users;
    /* Changes of the record are numbered. The writer may write once `writer_change` is saved. */
    uint64_t last_change, saving_change, saved_change, writer_change;
    struct permission_request *requests; /* by member id; NULL until the first */
    size_t request_count;
    struct member *recalled; /* has not answered its recall yet; or NULL */
    bool is_recall_forced;
    uint64_t recalled_ms;
    struct diag_limit warning_limit;
    struct io_task pump;
    struct io_timer timer;
};

/* `one` must be zeroed. */
void one_writer_init(struct one_writer *one, const struct conf_volume *conf, struct leases *leases,
                     struct export_users own_users);

/* Continues from a saved record. No member may be connected. */
void one_writer_load(struct one_writer *one, const struct writer_record *record);

/* Call these when a save of the state begins, and when it has ended. */
void one_writer_begin_save(struct one_writer *one);
void one_writer_end_save(struct one_writer *one);

/* Call this after a reload. Returns whether `is_enforced` has changed, which the clients must be
 * told before anything else runs. */
bool one_writer_follow_conf(struct one_writer *one);

/* Implements `judge_write` of `struct leases`. */
enum write_verdict one_writer_judge(struct one_writer *one, const struct member *member);

/* Takes a PERMISSION_REQUEST, PERMISSION_RECALLED or PERMISSION_RELEASE. */
enum handler_result one_writer_take_message(struct one_writer *one, struct member *member,
                                            const struct message *message);

/* These follow the events of `struct members_handler`. */
void one_writer_member_syncing(struct one_writer *one, const struct member *member);
void one_writer_member_lost(struct one_writer *one, const struct member *member);
void one_writer_member_changed(struct one_writer *one);

/* Call this when one of the server's own NBD connections to the volume has closed. */
void one_writer_note_close(struct one_writer *one);

/* The operator's commands. Each returns 0 or a negative errno, and says why in `outcome`. After 0,
 * the caller must wait for a save. */
int one_writer_move(struct one_writer *one, const char *name, struct failure *outcome);
int one_writer_cancel_move(struct one_writer *one, const char *name, struct failure *outcome);
int one_writer_unfence(struct one_writer *one, const char *name, struct failure *outcome);
