/* Prints the figures of a node's volumes as Prometheus metrics. */
#pragma once

#include <jansson.h>
#include <stdio.h>

/* `volumes` is the member of that name in the node's status. */
void volume_metrics_print(FILE *file, json_t *volumes);
