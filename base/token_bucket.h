/*
 * A token bucket that holds one second of its rate, with a queue for those who find too few tokens.
 *
 * A waiter pays in full before it goes on, so the bucket is never in debt. Waiters take turns, and
 * pay in instalments. An amount larger than the bucket is therefore paid in the end, and does not
 * hold up small amounts meanwhile.
 */
#pragma once

#include "base/io/io.h"

#define TOKEN_BUCKET_RATE_MAX (1024 * GIB)

/* Ready when zeroed, apart from `paid`. */
struct token_waiter {
    void (*paid)(struct token_waiter *waiter);
    struct list link;
    uint64_t owed;
};

struct token_bucket {
    struct io *io;
    uint64_t rate;  /* tokens a second; 0 means no limit */
    uint64_t level; /* in millionths of a token */
    uint64_t filled_us;
    struct list waiters;
    struct io_task serve;
    struct io_timer timer;
};

/* The new bucket has no limit. */
void token_bucket_init(struct token_bucket *bucket, struct io *io);

/* A bucket that had no limit starts full. Waiters pay what they still owe at the new rate. */
void token_bucket_set_rate(struct token_bucket *bucket, uint64_t rate);

/* Returns true if the amount is paid at once. Otherwise the waiter belongs to the bucket until
 * `paid` is called, or until token_bucket_cancel(). */
bool token_bucket_take(struct token_bucket *bucket, struct token_waiter *waiter, uint64_t amount);

/* Removes a waiter from the queue. It gets no refund. */
void token_bucket_cancel(struct token_bucket *bucket, struct token_waiter *waiter);
