package main

import (
	"net/http"
	"strconv"
	"time"
)

// rateLimitPatience is how long a command waits for one request's turn before it reports the refusal.
const rateLimitPatience = time.Minute

// A patientTransport waits out a rate limit, so that a long import or export is slowed by it and not stopped halfway.
// A request that got 429 has had no effect, so any may be sent again.
type patientTransport struct{ next http.RoundTripper }

func (t patientTransport) RoundTrip(request *http.Request) (*http.Response, error) {
	for waited := time.Duration(0); ; {
		response, err := t.next.RoundTrip(request)
		if err != nil || response.StatusCode != http.StatusTooManyRequests || request.GetBody == nil {
			return response, err
		}
		seconds, _ := strconv.ParseUint(response.Header.Get("Retry-After"), 10, 16) // Without one, a second will do.
		pause := time.Duration(max(seconds, 1)) * time.Second
		waited += pause
		if waited > rateLimitPatience {
			return response, nil
		}
		_ = response.Body.Close() // Nothing in it is needed.

		select {
		case <-request.Context().Done():
			return nil, request.Context().Err()
		case <-time.After(pause):
		}
		request = request.Clone(request.Context())
		request.Body, err = request.GetBody()
		if err != nil {
			return nil, err
		}
	}
}
