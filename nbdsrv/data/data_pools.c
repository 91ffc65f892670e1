#include "nbdsrv/data/data_pools.h"

void data_pools_init(struct data_pools *pools, struct io *io, const struct conf *conf,
                     struct page_pool *pages, size_t request_bytes)
{
    struct budget budget = {.volume_reserve = {1, OP_PAGES_MAX},
                            .spare = op_load_percent((struct op_load){DATA_OPS_MAX, DATA_PAGES_MAX},
                                                     conf->limits.data_percent)};
    struct op_load each = budget_capacity(&budget, conf->volume_capacity, 0);

    for (size_t i = 0; i < DATA_LINK_KINDS; i++) {
        pools->admissions[i].budget = budget;
        list_init(&pools->admissions[i].waiting);
        op_pool_init(&pools->ops[i], io, each.ops, each.pages);
    }
    pools->capacity = (struct op_load){DATA_LINK_KINDS * each.ops, DATA_LINK_KINDS * each.pages};
    pool_init(&pools->requests, io, request_bytes, pools->capacity.ops);
    page_pool_reserve(pages, pools->capacity.pages);
}
