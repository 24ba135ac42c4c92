# The checks against a real API server. They run in a scratch folder that holds the chart and the
# manifest, and in namespaces of their own: only loopback exists, and the servers end with the script.

await() {
    local deadline=$((SECONDS + 300))
    until eval "$1" &> last.log; do
        if ((SECONDS > deadline)); then
            echo "gave up waiting for: $1"; tail -n 20 ./*.log
            return 1
        fi
        sleep 1
    done
}

start_cluster() {
    busybox ip link set lo up
    local token=$RANDOM$RANDOM
    echo "$token,admin,1,system:masters" > tokens
    openssl genrsa -out accounts.key 2048 2> /dev/null
    # As on a cluster that enforces the baseline standard wherever a namespace says nothing else.
    cat > admission.yaml <<END
apiVersion: apiserver.config.k8s.io/v1
kind: AdmissionConfiguration
plugins:
  - name: PodSecurity
    configuration:
      apiVersion: pod-security.admission.config.k8s.io/v1
      kind: PodSecurityConfiguration
      defaults: {enforce: baseline}
END
    etcd --data-dir etcd &> etcd.log &
    # It wants to be told an address other than loopback, but never uses that.
    kube-apiserver --etcd-servers http://127.0.0.1:2379 --bind-address 127.0.0.1 --cert-dir . \
        --advertise-address 192.0.2.1 --endpoint-reconciler-type none --token-auth-file tokens \
        --service-cluster-ip-range 10.96.0.0/24 --admission-control-config-file admission.yaml \
        --service-account-key-file accounts.key --service-account-signing-key-file accounts.key \
        --service-account-issuer fpd &> api.log &
    export HOME=$PWD KUBECONFIG=$PWD/kubeconfig
    (umask 077; cat > kubeconfig) <<END
{apiVersion: v1, kind: Config, current-context: it,
 contexts: [{name: it, context: {cluster: it, user: it}}],
 clusters: [{name: it, cluster: {server: "https://127.0.0.1:6443", insecure-skip-tls-verify: true}}],
 users: [{name: it, user: {token: "$token"}}]}
END
    await 'kubectl get --raw /readyz'
    kube-controller-manager --kubeconfig kubeconfig --leader-elect=false --secure-port 0 \
        --controllers daemonset,serviceaccount &> controllers.log &
    echo '{"apiVersion": "v1", "kind": "Node",
           "metadata": {"name": "guest", "labels": {"kubernetes.io/os": "linux"}}}' | kubectl create --filename -
}

# take_pod FILE: saves the pod that the DaemonSet's controller made and the server admitted, and
# removes it, which no kubelet is there to do.
take_pod() {
    await 'kubectl get pods --namespace fpd --output name | grep pod/'
    kubectl get pods --namespace fpd --output 'jsonpath={.items[0]}' > "$1"
    kubectl get configmap fpd --namespace fpd --output 'jsonpath={.data.fpd\.toml}' > "$1.toml"
    kubectl delete --namespace fpd daemonset/fpd priorityclass/fpd configmap/fpd
    kubectl delete --namespace fpd pods --all --force
}

# refuses WORDS HELM_OPTION...
refuses() {
    local said
    said=$(helm template fpd fpd-chart-*.tgz "${@:2}" 2>&1) && return 1
    grep "$1" <<< "$said"
}

lints() {
    helm lint --strict fpd-chart-*.tgz
    helm lint --strict fpd-chart-*.tgz --set podMonitor.enabled=true,alerts.enabled=true,dashboard.enabled=true
    refuses 'would evict' --set resources.limits.memory=1Gi
    refuses maxSurge --set updateStrategy.rollingUpdate.maxSurge=1
    refuses enable --set podMonitor.enable=true
}

# The operator's definitions are stood in for by ones that take any field.
installs_with_every_option() {
    local kind
    for kind in PodMonitor PrometheusRule; do
        kubectl create --filename - <<END
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata: {name: ${kind,,}s.monitoring.coreos.com}
spec:
  group: monitoring.coreos.com
  scope: Namespaced
  names: {kind: $kind, plural: ${kind,,}s}
  versions:
    - {name: v1, served: true, storage: true, schema: {openAPIV3Schema: {type: object, x-kubernetes-preserve-unknown-fields: true}}}
END
    done
    kubectl wait --for condition=Established crd --all
    helm install other fpd-chart-*.tgz --namespace fpd \
        --set podMonitor.enabled=true,alerts.enabled=true,dashboard.enabled=true,alerts.labels.release=x \
        --set priorityClass.existing=system-node-critical,updateStrategy.type=OnDelete,exporter.port=9000 \
        --set 'imagePullSecrets[0].name=x,podLabels.a=b,podAnnotations.a=b,models.volume.configMap.name=x'
    await 'kubectl get pods --namespace fpd --output name | grep pod/other-fpd'
    kubectl get prometheusrule other-fpd --namespace fpd --output 'jsonpath={.spec}' > rules.json
    promtool check rules rules.json
    kubectl get configmap other-fpd-dashboard --namespace fpd --output 'jsonpath={.data.fpd\.json}' |
        cmp - <(tar -xOzf fpd-chart-*.tgz fpd/monitoring/dashboard.json)
    helm uninstall other --namespace fpd
}
