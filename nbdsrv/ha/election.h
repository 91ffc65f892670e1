/*
 * Elects the server that runs the coordinator of a volume on Ceph. The leader is the server that
 * holds the image's exclusive lock. Ceph grants that lock, and fences the previous leader.
 *
 *     1. The leader writes a *heartbeat* beside the image four times per lease period. Each one
 *        that succeeds gives it a *leader lease* for one lease period from when it was sent.
 *     2. Any other server watches the heartbeat. If it does not change for a whole leader lease,
 *        that server has Ceph blocklist the leader and break the lock. It then takes the lock and
 *        the record's fencing token.
 *     3. The new leader reads the record. If the old leader has written one more heartbeat, the new
 *        one waits for that leader lease to expire too.
 *
 * Fencing keeps the old leader from changing anything. Ceph cannot stop it from renewing leases or
 * answering from its cache, but the expiry of its leader lease does. After any failure, a server
 * closes the image and starts again as a new Ceph client.
 */
#pragma once

#include "base/diag.h"
#include "base/io/ceph_driver.h"
#include "conf/coordinator.h"
#include "nbdsrv/state/state_backend.h"

struct election;

struct election_handler {
    /* This server has become the leader, with this state. No other server has had a leader lease
     * since `old_lease_end_ms`. Returns false to decline. */
    bool (*won)(struct election *election, struct decoder state, uint64_t old_lease_end_ms,
                struct failure *failure);
    void (*deposed)(struct election *election);
    /* Whether all ops from this server's last term as leader have ended. */
    bool (*is_idle)(struct election *election);
    /* One of the fields that the user reads in `struct election` may have changed. */
    void (*changed)(struct election *election);
};

enum election_phase {
    ELECTION_CLOSED,
    ELECTION_WATCHING,
    ELECTION_WAITING, /* has the lock, but the previous leader lease may not have expired */
    ELECTION_SERVING,
    ELECTION_CLOSING,
};

struct map_transfer {
    const struct block_list *blocks; /* NULL if there is no transfer */
    bool is_write;
    /* Runs after success, or once a server that has been deposed no longer needs the blocks. */
    void (*done)(void *user);
    void *user;
};

struct election {
    struct state_backend backend;

    bool is_known; /* set by the user: the image has existed before, so it must not be created */

    /* For the user to read. */
    enum election_phase phase;
    uint64_t leader_lease_until_ms, size, image_id;
    char other_leader[NAME_BYTES]; /* the live server that has the lock, or empty */
    struct failure trouble;        /* the current problem, or empty */
    bool is_stuck;                 /* waiting will not fix `trouble` */
    /* It took the lock straight from the previous leader, so no other client has held it. */
    bool follows_leader;

    struct io *io;
    const struct election_handler *handler;
    struct ceph_image *image;
    const struct conf_coordinator *coordinator;
    const struct conf_node *self;
    uint64_t lease_ms;
    struct ceph_job job;
    struct io_timer timer;
    struct diag_limit warning_limit;
    bool is_busy, wants_save, has_opened, has_lock, is_resigning;
    bool has_transferred; /* since the last save */
    uint64_t job_since_ms, due_ms;
    struct ceph_lock_view seen;
    uint64_t seen_ms, seen_count; /* when `seen` first appeared, and in how many looks in a row */
    uint64_t old_lease_end_ms, heartbeat_count;
    uint8_t *record;
    size_t record_length;
    struct map_transfer transfer;
};

/* `election` must be zeroed. A read-only volume needs no election: every server wins, as long as no
 * other server writes a heartbeat. */
void election_start(struct election *election, struct io *io, struct ceph_image *image,
                    const struct conf_coordinator *coordinator, const struct conf_node *self,
                    uint64_t lease_ms, const struct election_handler *handler);

/* Gives up leadership, if this server has it, and logs `reason`. The server remains a candidate. */
void election_step_down(struct election *election, const char *reason);

/* Gives up leadership for good, so that the standby need not wait. Returns whether the image has
 * been closed yet. */
bool election_resign(struct election *election);

/* For the leader. The Ceph client that wrote the last heartbeat before it took over, or 0. */
uint64_t election_previous_leader(const struct election *election);

/* For the leader, one at a time. A failure deposes it. For a read-only volume, nothing is read or
 * written. */
void election_transfer_map(struct election *election, struct map_transfer transfer);

/* How long the current call to Ceph has been waiting; 0 if there is none. */
uint64_t election_wait_ms(const struct election *election);
