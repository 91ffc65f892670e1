/* Prints a node's status in Prometheus text format. docs/monitoring.md lists the metrics. */
#pragma once

#include <jansson.h>
#include <stdio.h>

/* `status` is from status_to_json(). */
void metrics_print(FILE *file, const json_t *status);
