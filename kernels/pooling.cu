// Max pooling over 2 x 2 windows of pixels, with a thread for each of the `len` results.
#include "common.cuh"

// The indices of a result's four inputs. Where the height or width is odd, a window at the edge
// repeats inputs.
struct Window {
    int corners[4];

    DEVICE Window(int result, int height, int width, int channels) {
        int across = (width + 1) / 2, down = (height + 1) / 2, pixel = result / channels;
        int col = pixel % across * 2, line = pixel / across % down * 2,
            image = pixel / across / down;
        int first = ((image * height + line) * width + col) * channels + result % channels;
        int right = col + 1 < width ? channels : 0,
            below = line + 1 < height ? width * channels : 0;
        for (int i = 0; i < 4; i++) corners[i] = first + i % 2 * right + i / 2 * below;
    }

    DEVICE int winner(const float *x) const {
        int best = corners[0];
        for (int i = 1; i < 4; i++) best = x[corners[i]] > x[best] ? corners[i] : best;
        return best;
    }
};

KERNEL pool(Input x, int len, int height, int width, int channels, Output y) {
    int i = own_value();
    if (i < len) y[i] = x[Window(i, height, width, channels).winner(x)];
}

KERNEL pool_gradient(Input x, Input dy, int len, int height, int width, int channels, Output dx) {
    int i = own_value();
    if (i >= len) return;
    Window window(i, height, width, channels);
    int winner = window.winner(x);
    for (int corner : window.corners) dx[corner] = corner == winner ? dy[i] : 0.0f;
}
