/* Finds the policy that a config names. */
#pragma once

#include "client/coop/policy/policy.h"

const struct policy *policy_for(const struct conf *conf);
