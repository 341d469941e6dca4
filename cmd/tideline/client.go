package main

import (
	"encoding/json"
	"net/http"
	"strconv"
	"text/tabwriter"
	"time"

	"github.com/spf13/cobra"

	"github.com/tideline-feed/tideline/client"
	"github.com/tideline-feed/tideline/internal/cluster/tlsconfig"
	"github.com/tideline-feed/tideline/internal/server"
)

// addClientFlags adds the flags of a command that talks to a server.
func addClientFlags(cmd *cobra.Command, c *client.Client, asJSON *bool) {
	c.HTTP = &http.Client{Transport: retryingTransport{next: http.DefaultTransport}}
	flags := cmd.Flags()
	flags.StringVar(&c.URL, "url", "http://"+server.DefaultListen, "address of a Tideline server")
	flags.StringVar(&c.Token, "token", "", "an API `key`, or a viewer's token")
	flags.Func("tls-ca", "PEM `file` of an authority to trust", func(path string) error {
		trust, err := tlsconfig.Files{CA: path}.Load()
		if err != nil {
			return err
		}
		c.HTTP = &http.Client{Transport: retryingTransport{next: trust.Transport()}}
		return nil
	})
	flags.BoolVar(asJSON, "json", false, "print JSON, for scripts")
}

// fetchAndPrint calls a route and decodes its answer. Under --json it prints that answer as it came, with the members
// that this build doesn't know. Otherwise fill makes a table of it.
func fetchAndPrint(
	cmd *cobra.Command, c *client.Client, asJSON bool, method, path string, answer any, fill func(*tabwriter.Writer),
) error {
	var raw json.RawMessage
	if err := c.Do(cmd.Context(), method, path, nil, &raw); err != nil {
		return err
	}
	if err := json.Unmarshal(raw, answer); err != nil {
		return err
	}
	if asJSON {
		return printJSON(cmd.OutOrStdout(), raw)
	}
	table := tabwriter.NewWriter(cmd.OutOrStdout(), 0, 0, 2, ' ', 0)
	fill(table)
	return table.Flush()
}

// maxRateLimitWait is how long a command waits for one request's turn before it reports the refusal.
const maxRateLimitWait = time.Minute

// A retryingTransport waits out a rate limit, so that a long import or export is slowed by it and not stopped halfway.
// A request that got 429 has had no effect, so any may be sent again.
type retryingTransport struct{ next http.RoundTripper }

func (t retryingTransport) RoundTrip(request *http.Request) (*http.Response, error) {
	var waited time.Duration
	for {
		response, err := t.next.RoundTrip(request)
		if err != nil {
			return nil, err
		}
		if response.StatusCode != http.StatusTooManyRequests || request.GetBody == nil {
			return response, nil
		}
		pause := retryAfter(response)
		waited += pause
		if waited > maxRateLimitWait {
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

// retryAfter returns how long an answer asks its client to wait, and at least a second.
func retryAfter(response *http.Response) time.Duration {
	seconds, _ := strconv.ParseUint(response.Header.Get("Retry-After"), 10, 16) // Without one, a second will do.
	return time.Duration(max(seconds, 1)) * time.Second
}
