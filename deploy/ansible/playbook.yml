# Installs or upgrades a site from what `vsn deploy` wrote; docs/deployment.md has the steps.
# deploy/installer does the work on each machine, and prints only what it changes.
- name: Prepare a bundle for each machine
  hosts: gateways:nodes
  gather_facts: false
  vars: &shared
    ansible_pipelining: true
    build: "{{ [playbook_dir, vsn_build] | path_join }}"
    # The bundle holds passwords. It keeps the file name of release 0.2, to overwrite that copy.
    installer: /usr/bin/python3 -I /var/lib/vsn-install/parcel.pyz
    check: /usr/local/bin/vsn-agent check --wait {{ vsn_wait_s | default(300) }}
    update_file: /var/lib/vsn-install/update.json
    gateway: "{{ groups.gateways[0] }}"
    node_ids: >-
      {{ ansible_play_hosts | map('extract', hostvars, 'vsn_node') | map('string') | map('quote') | join(' ') }}
  tasks:
    - name: Check the build against the inventory, and pack the files
      ansible.builtin.command:
        argv: ["{{ ansible_playbook_python }}", -Bm, installer.pack, "{{ build }}"]
        chdir: "{{ playbook_dir }}/.."
        stdin: "{{ machines | to_json }}"
      vars:
        ansible_become: false
        ansible_python_interpreter: "{{ ansible_playbook_python }}"
        machines: >-
          {%- set found = {} -%}
          {%- for name in groups.gateways | default([]) + groups.nodes | default([]) -%}
            {%- set _ = found.update({name: {"groups": hostvars[name].group_names}}) -%}
            {%- for key in ["vsn_node", "vsn_bridge", "vsn_url", "vsn_ca"] if key in hostvars[name] -%}
              {%- set _ = found[name].update({key: hostvars[name][key]}) -%}
            {%- endfor -%}
          {%- endfor -%}
          {{ found }}
      delegate_to: localhost
      run_once: true
      check_mode: false
      changed_when: false

- name: Set up the gateway
  hosts: gateways
  become: true
  gather_facts: false
  vars: *shared
  tasks:
    - name: Copy the bundle
      ansible.builtin.copy: &bundle
        src: "{{ build }}/parcels/{{ inventory_hostname }}/parcel.pyz"
        dest: /var/lib/vsn-install/
        mode: "0600"
        directory_mode: "0700"
      diff: false

    - name: Install Mosquitto, and the controller beside the one in use
      ansible.builtin.command: "{{ installer }} software"
      register: step
      changed_when: step.stdout != ""

    - name: Run both, and wait until the controller is healthy
      ansible.builtin.command: "{{ installer }} gateway"
      register: step
      changed_when: step.stdout != ""

- name: Keep the nodes up
  hosts: nodes
  become: true
  gather_facts: false
  vars: *shared
  tasks:
    - name: Wait for those that sleep, which can take until their next check-in
      ansible.builtin.command: "{{ installer }} keep-up {{ node_ids }}"
      tags: keep-up
      delegate_to: "{{ gateway }}"
      run_once: true
      changed_when: false

- name: Find the boards that SSH reaches
  hosts: nodes
  gather_facts: false
  tags: link
  tasks:
    - name: Try each; the others are updated over their link
      ansible.builtin.ping:
      register: ssh
      ignore_unreachable: true

    - name: Group them
      ansible.builtin.group_by:
        key: reached
      when: ssh is not unreachable
      changed_when: false

- name: Set up the bridges
  hosts: gateways:reached
  become: true
  gather_facts: false
  vars: *shared
  tasks:
    - name: Copy the bundle
      ansible.builtin.copy: *bundle
      diff: false
      when: inventory_hostname != gateway

    - name: Run a bridge where a sink's radio is
      ansible.builtin.command: "{{ installer }} bridge"
      register: step
      changed_when: step.stdout != ""

- name: Install the nodes' Debian packages
  hosts: reached
  become: true
  gather_facts: false
  vars: *shared
  tasks:
    - name: Look for those that are absent
      ansible.builtin.command: "{{ installer }} order-packages"
      register: absent
      changed_when: false

    - name: Bring them to a board that may have no internet
      ansible.builtin.include_tasks: deliver_packages.yml
      when: absent.stdout | default("") != "" and not vsn_online | default(false) | bool

    - name: Install them, and remove those that are no longer listed
      ansible.builtin.command: "{{ installer }} packages"
      register: step
      changed_when: step.stdout != ""

- name: Find agents of release 0.1
  hosts: reached
  become: true
  gather_facts: false
  vars: *shared
  tasks:
    - name: Look at the running agent
      ansible.builtin.command: "{{ installer }} old-agent"
      register: old_agent
      changed_when: false

- name: Replace agents of release 0.1, one by one
  hosts: nodes:&reached  # in the inventory's order, and not in that of their answers
  serial: 1
  become: true
  gather_facts: false
  vars: *shared
  tasks:
    - name: Replace it
      ansible.builtin.include_tasks: replace_old_agent.yml
      when: old_agent.stdout | default("") != ""

- name: Set up the nodes
  hosts: reached
  become: true
  gather_facts: false
  vars: *shared
  tasks:
    - name: Run the agent
      ansible.builtin.command: "{{ installer }} agent"
      register: step
      changed_when: step.stdout != ""

    - name: Check the board, and that the controller hears it
      ansible.builtin.command: "{{ check }}"
      changed_when: false

    - name: Let the nodes that have passed go down again
      ansible.builtin.command: "{{ installer }} let-sleep {{ node_ids }}"
      tags: keep-up
      delegate_to: "{{ gateway }}"
      run_once: true
      changed_when: false

- name: Update the other boards over their link
  hosts: nodes:!reached
  become: true
  gather_facts: false
  vars: *shared
  tags: link
  tasks:
    - name: Sign the agent and the configurations, and send them
      run_once: true
      delegate_to: "{{ gateway }}"
      when: not ansible_check_mode
      block:
        - name: Sign them on this machine, which alone has the key
          ansible.builtin.command:
            argv: [vsn, deploy, update, "--agent={{ build }}/vsn-agent", "--config={{ build }}/site",
                   "--out={{ build }}/parcels/update.json"]
          vars:
            ansible_become: false
            ansible_python_interpreter: "{{ ansible_playbook_python }}"
          delegate_to: localhost
          changed_when: false

        - name: Copy the update to the gateway
          ansible.builtin.copy:
            src: "{{ build }}/parcels/update.json"
            dest: "{{ update_file }}"
            mode: "0600"
          diff: false
          changed_when: false

        - name: Order it, and wait for a while
          ansible.builtin.command: >-
            {{ installer }} update {{ update_file }} {{ vsn_wait_s | default(300) }} {{ node_ids }}
          register: update

        - name: Report
          ansible.builtin.debug:
            msg: "{{ update.stdout_lines }}"

        - name: Let them go down again, since upkeep keeps up those that it needs
          ansible.builtin.command: "{{ installer }} let-sleep {{ node_ids }}"
          tags: keep-up
          changed_when: false

- name: Check the site
  hosts: gateways
  become: true
  gather_facts: false
  vars: *shared
  tasks:
    - name: Check Mosquitto, the controller and the bridges
      ansible.builtin.command: "{{ installer }} check-site"
      register: site
      changed_when: false

    - name: Report
      ansible.builtin.debug:
        msg: "{{ site.stdout_lines | default([]) }}"
