/* Allocates the pools for clients' ops, which all volumes of a server share. */
#pragma once

#include "cluster/op_calls.h"
#include "conf/conf.h"
#include "nbdsrv/data/admission.h"

enum {
    /* The spare capacity for each of the two kinds of link. The kinds share nothing, so ops that
     * wait for a hand-over can never block the destage that the hand-over needs. */
    DATA_OPS_MAX = 512,
    DATA_PAGES_MAX = 3584,
};

struct data_pools {
    struct op_pool ops[DATA_LINK_KINDS];
    struct admission_pool admissions[DATA_LINK_KINDS];
    struct pool requests;    /* for data_links.c, one for each op */
    struct op_load capacity; /* of both kinds together */
};

/* Also reserves the ops' pages in `pages`. */
void data_pools_init(struct data_pools *pools, struct io *io, const struct conf *conf,
                     struct page_pool *pages, size_t request_bytes);
