package e2e

import (
	"bytes"
	"fmt"
	"io"
	"net/http"
	"regexp"
	"sync"
	"testing"

	"github.com/getkin/kin-openapi/openapi3"
	"github.com/getkin/kin-openapi/openapi3filter"
	"github.com/getkin/kin-openapi/routers"

	"github.com/tideline-feed/tideline"
	"github.com/tideline-feed/tideline/internal/testbed"
)

var spec = sync.OnceValues(func() (*openapi3.T, error) {
	loader := openapi3.NewLoader()
	document, err := loader.LoadFromData([]byte(tideline.OpenAPI))
	if err != nil {
		return nil, err
	}
	return document, document.Validate(loader.Context)
})

var pathParameter = regexp.MustCompile(`\{[^}]+\}`)

// checkAgainstSpec holds every answer that any test gets to openapi.yaml.
func checkAgainstSpec(t *testing.T, request *http.Request, response *http.Response, body []byte) {
	t.Helper()
	document, err := spec()
	must(t, err)
	for path, item := range document.Paths.Map() {
		operation := item.GetOperation(request.Method)
		pattern := "^" + pathParameter.ReplaceAllString(path, "[^/]+") + "$"
		if operation == nil || !regexp.MustCompile(pattern).MatchString(request.URL.EscapedPath()) {
			continue
		}
		route := &routers.Route{Spec: document, Path: path, PathItem: item, Method: request.Method, Operation: operation}
		must(t, openapi3filter.ValidateResponse(t.Context(), &openapi3filter.ResponseValidationInput{
			RequestValidationInput: &openapi3filter.RequestValidationInput{Request: request, Route: route},
			Status:                 response.StatusCode,
			Header:                 response.Header,
			Body:                   io.NopCloser(bytes.NewReader(body)),
			Options:                &openapi3filter.Options{IncludeResponseStatus: true},
		}))
		return
	}
	if response.StatusCode != http.StatusNotFound && response.StatusCode != http.StatusMethodNotAllowed {
		t.Errorf("openapi.yaml lacks %s %s", request.Method, request.URL.Path)
	}
}

func TestEveryDescribedRouteIsServed(t *testing.T) {
	s := shared(t)
	document, err := spec()
	must(t, err)
	for path, item := range document.Paths.Map() {
		for method := range item.Operations() {
			request, err := http.NewRequestWithContext(t.Context(), method, s.URL+pathParameter.ReplaceAllString(path, "spec"), nil)
			must(t, err)
			response, err := http.DefaultClient.Do(request)
			must(t, err)
			must(t, response.Body.Close())
			must(t, testbed.Eventually(func() error {
				if s.metric("tideline_http_request_seconds_count", `route="`+method+" "+path+`"`) == 0 {
					return fmt.Errorf("no route %s %s took the request", method, path)
				}
				return nil
			}))
		}
	}
}
