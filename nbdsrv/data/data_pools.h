/* The room for the clients' ops at a server, which all of its volumes share. */
#pragma once

#include "cluster/op_calls.h"
#include "conf/conf.h"
#include "nbdsrv/data/admission.h"

enum {
    /* Spare, for each of the two kinds of link. They share nothing, so that ops which wait for a
     * hand-over can never keep out the destage that it needs. */
    DATA_OPS_MAX = 512,
    DATA_PAGES_MAX = 3584,
};

struct data_pools {
    struct op_pool ops[DATA_LINK_KINDS];
    struct admission_pool admissions[DATA_LINK_KINDS];
    struct pool requests;    /* data_links.c's, one for each op */
    struct op_load capacity; /* of both kinds together */
};

/* It reserves its pages. */
void data_pools_init(struct data_pools *pools, struct io *io, const struct conf *conf,
                     struct page_pool *pages, size_t request_bytes);
