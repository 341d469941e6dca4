// Package console serves the operator's console and the demo's page.
//
// The pages are plain ES modules, embedded as they are written, so no build needs
// Node. They hold no data: that comes from the API, with the operator's key.
package console

import (
	"embed"
	"io/fs"
	"net/http"

	"github.com/tideline-feed/tideline/internal/api"
	"github.com/tideline-feed/tideline/internal/cluster/membership"
	"github.com/tideline-feed/tideline/internal/kafka"
)

//go:embed ui
var files embed.FS

// policy lets a page load nothing from elsewhere, and turn no string into markup or script.
const policy = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self' blob:; connect-src 'self'; " +
	"base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'"

// Register adds the console's routes. Its diagram shows the feeds, and then the lanes of the pipelines.
func Register(mux *api.Mux, cluster *kafka.Cluster, nodes *membership.Roster, pipelines []Lane) {
	d := diagram{cluster: cluster, lanes: append([]Lane{feedLane}, pipelines...)}
	mux.Handle("GET /{$}", serveFile("console.html"))
	mux.Handle("GET /ui/{file}", func(w http.ResponseWriter, r *http.Request) error {
		handler := serveFile(r.PathValue("file"))
		return handler(w, r)
	})
	mux.Handle("GET /internal/v1/lanes", func(w http.ResponseWriter, _ *http.Request) error {
		api.WriteJSON(w, http.StatusOK, d.lanes)
		return nil
	})
	mux.Handle("GET /internal/v1/pipeline", func(w http.ResponseWriter, r *http.Request) error {
		api.WriteJSON(w, http.StatusOK, d.measure(r.Context(), nodes.Nodes()))
		return nil
	})
	mux.Handle("POST /internal/v1/chart", drawChart)
}

// RegisterDemo adds the demo's page.
func RegisterDemo(mux *api.Mux) { mux.Handle("GET /demo", serveFile("demo.html")) }

// serveFile returns the handler of one of the embedded files.
func serveFile(name string) api.Handler {
	return func(w http.ResponseWriter, r *http.Request) error {
		if _, err := fs.Stat(files, "ui/"+name); err != nil {
			return api.NewProblem(http.StatusNotFound, "the console has no such file")
		}
		w.Header().Set("Content-Security-Policy", policy)
		w.Header().Set("Cache-Control", "no-cache")
		http.ServeFileFS(w, r, files, "ui/"+name)
		return nil
	}
}
