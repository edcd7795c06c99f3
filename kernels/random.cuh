// Counter-based random numbers: each is a hash of a key and an index. They must match `Draws` in
// the engine's random.rs.
#pragma once
#include "common.cuh"

using Key = unsigned long long;

struct Draws {
    Key key;
    unsigned first;

    static DEVICE unsigned mix(unsigned x) {
        x = (x ^ x >> 16) * 0x85ebca6bu;
        x = (x ^ x >> 13) * 0xc2b2ae35u;
        return x ^ x >> 16;
    }

    DEVICE float uniform(int index, unsigned which = 0) const {
        unsigned position = (first + index) << 1 | which;
        unsigned word = mix(mix(position ^ unsigned(key)) + unsigned(key >> 32));
        return (float(word >> 9) + 0.5f) / float(1 << 23);
    }

    DEVICE float normal(int index) const {
        return sqrtf(-2.0f * logf(uniform(index))) * sinpif(uniform(index, 1) - 0.5f);
    }
};
