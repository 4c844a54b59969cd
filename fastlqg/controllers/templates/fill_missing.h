    if (count > 0 && count < $p) {
        /* Replace the missing innovations by their mean, given each present one in turn. */
        ${name}_real spread[$p][$p], expected[$p];
        for (int i = 0; i < $p; ++i) {
            expected[i] = 0;
            for (int j = 0; j < $p; ++j) spread[i][j] = innovation_covariance[i][j];
        }
        for (int k = 0; k < $p; ++k) {
            if (!present[k] || !(spread[k][k] > 0)) continue;
            for (int i = 0; i < $p; ++i) {
                const ${name}_real weight = spread[i][k] / spread[k][k];
                if (i == k) continue;
                expected[i] += weight * (innovation[k] - expected[k]);
                for (int j = 0; j < $p; ++j) spread[i][j] -= weight * spread[k][j];
            }
        }
        for (int i = 0; i < $p; ++i)
            if (!present[i]) innovation[i] = expected[i];
    }
