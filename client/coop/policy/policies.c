#include "client/coop/policy/policies.h"

const struct policy *policy_for(const struct conf *conf)
{
    static const struct policy *const policies[] = {
        [COOPERATION_NONE] = &policy_none,
        [COOPERATION_N_CHANCE] = &policy_n_chance,
        [COOPERATION_HINTS] = &policy_hints,
        [COOPERATION_IDLE_MEMORY] = &policy_idle_memory,
        [COOPERATION_OPEN_VOLUME] = &policy_open_volume,
        [COOPERATION_SINGLE_COPY] = &policy_single_copy,
    };

    return conf->client_count > 1 ? policies[conf->cooperation] : &policy_none;
}
